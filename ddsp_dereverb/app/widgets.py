"""What the tabs share: a folder for results, and a place for messages and errors."""

import logging
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import gradio as gr
from matplotlib.figure import Figure

from ddsp_dereverb.app.remedies import for_page
from ddsp_dereverb.dsp.sweeps import measurement_sweep
from ddsp_dereverb.errors import AudioWarning, InputError, Message, MissingExtraError
from ddsp_dereverb.io.audio import write_audio
from ddsp_dereverb.report.plots import encode

SWEEP_RATE = 48_000
STATIC = Path(__file__).with_name("static")


class MeasuredRoom(NamedTuple):
    name: str
    profile: Path
    t60: float


class Workspace:
    """The temporary folder of the sweep, uploads and results, and the room to clean with."""

    room: MeasuredRoom | None = None
    uses_room = True

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.sweep = self.new_folder() / "sweep.wav"
        write_audio(self.sweep, measurement_sweep(SWEEP_RATE), SWEEP_RATE, subtype="PCM_24")

    @cached_property
    def scripts(self) -> Path:
        """A copy with a new address at each start, so that no browser keeps an older release's."""
        folder = self.new_folder()
        for script in STATIC.glob("*.js"):
            shutil.copyfile(script, folder / script.name)
        gr.set_static_paths([folder])  # any other file is served as a download
        return folder

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))

    def save(self, name: str, data: bytes) -> str:
        path = self.new_folder() / name
        path.write_bytes(data)
        return str(path)

    def picture(self, figure: Figure) -> str:
        return self.save("plot.png", encode(figure))

    def address(self, path: str | Path) -> str:
        """Where the page fetches a file of this folder."""
        return "gradio_api/file=" + quote(Path(path).as_posix())

    def own(self, path: str) -> Path:
        """A path that the page has named. It may only name what is in this folder."""
        found = Path(path).resolve()
        if not (found.is_relative_to(self.folder.resolve()) and found.is_file()):
            raise InputError(Message("gone", "That file is no longer here", "drop it in again."))
        return found

    def adopt(self, upload: str, name: str) -> Path:
        """The upload in a folder of its own, and under the user's name for it."""
        return self.own(upload).rename(self.new_folder() / name)

    def without_folders(self, text: str) -> str:
        """People know their files by name, and not by where the upload was put."""
        return re.sub(rf"\S*{re.escape(self.folder.name)}[/\\]\w+[/\\]", "", text)

    def plainly(self, lines: Iterable[str]) -> list[str]:
        """The library's messages, as the page gives them."""
        return [self.without_folders(for_page(line)) for line in lines]

    @contextmanager
    def cautions(self) -> Iterator[list[str]]:
        """After the block, the list holds its warnings about files."""
        lines: list[str] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AudioWarning)
            yield lines
        found = (Message.of(item.message) for item in caught if item.category is AudioWarning)
        lines += self.plainly(dict.fromkeys(found))

    def explain(self, error: Exception) -> str:
        """One line for the page. What is not the user's to mend is also logged."""
        if isinstance(error, InputError | MissingExtraError | OSError):
            return self.plainly([Message.of(error)])[0]
        logging.getLogger(__name__).error("An action of the app failed", exc_info=error)
        return self.without_folders(f"Unexpected {type(error).__name__}: {error}")
