"""What all tabs have in common, and what they share."""

import logging
import re
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, ClassVar

from ddsp_dereverb.app.remedies import for_page
from ddsp_dereverb.app.store import RECORD, Json, Store
from ddsp_dereverb.dsp.sweeps import measurement_sweep
from ddsp_dereverb.errors import InputError, bad_setting, describe
from ddsp_dereverb.io.audio import write_audio

SWEEP_RATE = 48_000
# By their address. An iterator makes its file only as that is fetched, so none is left behind.
Downloads = dict[str, Path | Iterator[bytes]]


class Workspace:
    """`lock` guards the state of all tabs. Jobs take `turns`, since each uses all the cores."""

    def __init__(self, store: Store) -> None:
        self.store, self.lock, self.closing = store, threading.RLock(), threading.Event()
        self.turns, self.analyses = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self.cancel = threading.Event()  # of the run whose turn it is
        self.sweep = store.scratch / "sweep.wav"
        write_audio(self.sweep, measurement_sweep(SWEEP_RATE), SWEEP_RATE, subtype="PCM_24")

    def close(self) -> None:
        with self.lock:
            self.closing.set()
            self.cancel.set()
        for threads in (self.turns, self.analyses):
            threads.shutdown(cancel_futures=True)

    def plainly(self, line: str) -> str:
        """A message of the library, for people who know their files by name and not by folder."""
        folders = re.escape(str(self.store.folder)) + r"([/\\][\w-]+)*[/\\]"
        return re.sub(folders, "", for_page(line))

    def explain(self, error: Exception, name: str = "") -> str:
        """One line, which names a file. What is not the user's to mend is also logged."""
        if (message := describe(error, name)).code == "unexpected":
            logging.getLogger(__name__).error("An action of the app failed", exc_info=error)
        return self.plainly(message)


class Tab:
    """Its script calls the methods that are named in `changes` and `questions`.

    A change is made under the lock and answered with the whole state. It can be made twice with no
    harm, since a page whose reply was lost asks again. Questions take long and change nothing.
    """

    name: str
    settings: ClassVar[Json]
    changes: tuple[str, ...]
    questions: tuple[str, ...] = ()

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.store, self.lock = workspace, workspace.store, workspace.lock
        self.folder = self.store.folder / self.name
        self.folder.mkdir(exist_ok=True)
        self.record = self.folder / RECORD

    def state(self) -> Json:
        raise NotImplementedError

    def downloads(self) -> Downloads:
        raise NotImplementedError

    def receive(self, upload: Path, id: str, *args: Any, **details: Any) -> Json:
        """An upload that is sent again has the same `id`."""
        raise NotImplementedError

    def perform(self, action: str, request: Json) -> Json:
        if action in self.questions:
            return getattr(self, action)(**request)
        with self.lock:
            if action in self.changes:
                getattr(self, action)(**request)
            elif action != "look":
                raise InputError("gone", "The app has no such action", "reload the page.")
            return self.state()

    def place_for(self, id: str) -> Path:
        if not re.fullmatch(r"[\w-]{1,64}", id, re.ASCII):
            raise bad_setting("came with no id", "reload the page")
        return self.folder / id

    def kept_files(self) -> dict[str, Path]:
        """Each upload lies in the folder of its id, whatever has become of the records."""
        return {path.parents[1].name: path for path in self.folder.glob("*/original/[!.]*")}

    def keep(self, upload: Path, id: str, name: str) -> Path:
        """Moves `upload`, with the folder that it is alone in."""
        with self.store.draft() as folder:
            upload.rename(upload.with_name(name)).parent.rename(folder / "original")
            return folder.rename(self.place_for(id)) / "original" / name
