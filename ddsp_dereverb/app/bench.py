"""What the Clean and Separate tabs share: a list of files, their job, and their results."""

import secrets
import shutil
import tempfile
import threading
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from time import monotonic

from ddsp_dereverb.app.player import for_player
from ddsp_dereverb.app.store import RECORD, Json, read_record
from ddsp_dereverb.app.tabs import Downloads, Tab, Workspace
from ddsp_dereverb.app.takes import MP4, Result, Settings, Take, numbered, probe
from ddsp_dereverb.batches import BatchOptions, FileResult
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.from_files import blame
from ddsp_dereverb.report.findings import sentence

STOPPED = "was not finished when the app stopped"
# Shorter files share a run, to fill the cores. A longer one has its own, and so can stop alone.
LONG_SECONDS = 120


@dataclass
class Run:
    """One call of the library. `done` and `total` are seconds of audio."""

    takes: list[Take]
    settings: Settings
    total: float
    done: float = 0.0
    began: float = 0.0
    advanced: float = 0.0
    cancel: threading.Event = field(default_factory=threading.Event)

    def advance(self, done: float, total: float) -> None:
        self.done, self.total, self.advanced = done, total, monotonic()
        if not done:
            self.began = self.advanced

    def seconds_left(self, later: float) -> float | None:
        """At the pace so far, with `later` seconds of audio to follow. None until there is one."""
        if not self.done:
            return None
        pace = (self.advanced - self.began) / self.done
        return max(self.began + pace * (self.total + later) - monotonic(), 0.0)


def company(take: Take) -> object:
    """Equal for files that can share a run."""
    is_alone = take.seconds > LONG_SECONDS or take.lossy_format in MP4
    return take if is_alone else (take.tried, take.lossy_format)


class Worker(Tab):
    """A tab's job: the files that wait or are in work, on a thread that can be watched and stopped.

    Results are kept as they come, with or without a page. A subclass says what is done to them.
    """

    label = ""  # joins each output's name, so that a download is not saved over its take

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.run: Run | None = None
        self.finished: dict[Take, bool] = {}  # of all that were ordered since it was dismissed

    def work(self, run: Run, output: Path, options: BatchOptions) -> None:
        raise NotImplementedError

    def settings_for(self, take: Take) -> Settings:
        return Settings()

    @property
    def busy(self) -> list[Take]:
        return [take for take in self.finished if take.busy]

    def order(self, take: Take) -> None:
        settings = self.settings_for(take)
        if not (take.busy and take.tried == settings):
            self.withdraw(take)
            take.busy, take.tried, take.problem, self.finished[take] = True, settings, None, False
            self.workspace.turns.submit(self._take_turn)
            take.save()

    def withdraw(self, take: Take) -> None:
        """Any others of its run start again."""
        if take.busy and self.run and take in self.run.takes:
            self.run.cancel.set()
        take.busy, take.tried = False, take.result.settings if take.result else None

    def dismiss(self) -> None:
        if not self.busy:
            self.finished = {}

    def _take_turn(self) -> None:
        with self.lock:
            if self.workspace.closing.is_set() or not (busy := self.busy):
                return
            takes = [take for take in busy if company(take) == company(busy[0])]
            assert takes[0].tried
            self.run = run = Run(takes, takes[0].tried, sum(take.seconds for take in takes))
            self.workspace.cancel = run.cancel
        end = partial(self._end, run)
        hooks: Json = {"on_progress": run.advance, "on_result": end, "cancel": run.cancel}
        try:
            with self.store.draft() as folder:
                self.work(run, folder, BatchOptions(keep_video=True, **hooks))
        except Exception as error:
            # Once cancelled, it may also fail for an input that has been removed.
            for take in [] if run.cancel.is_set() else takes:
                end(FileResult(take.path, "failed", error=error))
        finally:
            self.run = None
        self.workspace.turns.submit(self._take_turn)

    def _end(self, run: Run, file: FileResult) -> None:
        with self.lock:
            take = next(take for take in run.takes if take.path == file.file)
            if not (take.busy and take.tried == run.settings):
                return
            take.busy = False
            try:
                if file.error:
                    raise file.error
                self._keep(take, file, run.settings)
            except Exception as error:
                line = self.workspace.explain(error, take.path.name)
                take.problem = line.removeprefix(f"{take.path.name}: ")
                with suppress(OSError):  # the disk may be full
                    take.save()

    def _keep(self, take: Take, file: FileResult, settings: Settings) -> None:
        """The earlier result goes only once the record names the new one."""
        (folder := take.folder / f"result-{secrets.token_hex(6)}").mkdir()
        outputs = [f"{folder.name}/{path.stem}{self.label}{path.suffix}" for path in file.outputs]
        for path, name in zip(file.outputs, outputs, strict=True):
            path.rename(take.folder / name)
        found = file.status, file.method, file.music, file.sounds, file.warnings, file.notes
        take.result, self.finished[take] = Result(settings, outputs, *found), True
        take.save()
        for earlier in set(take.folder.glob("result-*")) - {folder}:
            shutil.rmtree(earlier, ignore_errors=True)

    def progress(self) -> Json | None:
        """In seconds. None once the job has ended."""
        run, busy = self.run, self.busy
        if not (busy or (run and run.cancel.is_set())):
            return None
        rest = [take for take in self.finished if not (run and take in run.takes)]
        later = sum(take.seconds for take in rest if take.busy)
        past = sum(take.seconds for take in rest) - later
        return {
            "names": [take.path.name for take in busy],
            "waiting": not run,
            "done": past + (run.done if run else 0),
            "total": past + (run.total if run else 0) + later,
            "left": run and run.seconds_left(later),
        }

    def outcome(self) -> list[tuple[str, str]]:
        """What there is to say of a job that has ended: the kind of each line, and its words."""
        if self.busy:
            return []
        count, failed = len(self.finished), [take for take in self.finished if take.problem]
        lines = [("error", f"{take.path.name}: {take.problem}") for take in failed]
        if len(failed) > 1:
            lines = [("error", f"{len(failed)} of {count} files failed. The list says why.")]
        unfinished = [take for take, is_done in self.finished.items() if not is_done]
        if len(unfinished) > len(failed):
            done = count - len(unfinished)
            lines.append(("warning", f"Cancelled, with {done} of {count} finished."))
        if any(take.result for take in unfinished):
            lines.append(("warning", "Files that were not finished keep their earlier result."))
        return lines


class Bench(Worker):
    """The list, as the page shows and changes it."""

    versions: tuple[str, ...]
    matches_loudness = False
    changes: tuple[str, ...] = ("redo_files", "remove_files", "cancel", "dismiss")
    questions = ("describe_file", "listen_to_file")

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.takes = {id: self.restored(path) for id, path in self.kept_files().items()}

    def restored(self, path: Path) -> Take:
        notice = f"{path.name}: its record was damaged, so its result is unknown."
        with self.store.salvaging(notice):
            take = read_record(path.parents[1] / RECORD, Take)
            take.path = path
            if not all(output.is_file() for output in take.outputs):
                take.result, take.tried, take.problem = None, None, "its result has left the disk"
            # It does not go on by itself, since it may be what ended the app.
            if take.busy:
                take.busy, take.tried, take.problem = False, None, STOPPED
            return take
        return Take(*probe(path), path=path)

    def summary(self, file: FileResult, settings: Settings) -> list[str]:
        raise NotImplementedError

    def listed(self) -> list[Take]:
        return sorted(self.takes.values(), key=lambda take: -take.place)

    def key(self, output: Path) -> str:
        return output.relative_to(self.folder).as_posix()

    def state(self) -> Json:
        takes = list(map(self.entry, self.listed()))
        return {"takes": takes, "job": self.progress(), "outcome": self.outcome()}

    def entry(self, take: Take) -> Json:
        return {
            "id": take.folder.name,
            "name": take.path.name,
            "seconds": take.seconds,
            "modified": take.modified,
            "work": take.busy and ("in work" if self.run and take in self.run.takes else "waiting"),
            "due": take.tried != self.settings_for(take),
            "problem": take.problem,
            "failed": bool(take.problem and take.tried),
            "result": take.result and self.result_entry(take, take.result),
        }

    def result_entry(self, take: Take, result: Result) -> Json:
        return {
            "warnings": [self.workspace.plainly(x.about(take.path.name)) for x in result.warnings],
            "downloads": [
                {"name": output.name, "key": self.key(output), "label": label}
                for label, output in zip(self.versions[1:], take.outputs, strict=True)
            ],
        }

    def downloads(self) -> Downloads:
        outputs = [path for take in self.listed() for path in take.outputs]
        found: Downloads = {self.key(output): output for output in outputs}
        return found and found | {"all.zip": self.zipped(outputs)}

    def zipped(self, files: list[Path]) -> Iterator[bytes]:
        """Through a file with no name. Sound hardly compresses, so it is only stored."""
        with tempfile.TemporaryFile(dir=self.store.scratch) as spool:
            with zipfile.ZipFile(spool, "w", strict_timestamps=False) as archive:
                for path in files:
                    archive.write(path, path.name)
            spool.seek(0)
            yield from iter(lambda: spool.read(2**20), b"")

    def receive(
        self, upload: Path, id: str, place: float, modified: float | None, follows: bool
    ) -> Json:
        """A file that `follows` another of its drop is part of that one's job."""
        probed = probe(upload)
        with self.lock:
            if id not in self.takes:
                name = numbered(upload, (take.path for take in self.takes.values()))
                self.takes[id] = Take(*probed, place, modified, path=self.keep(upload, id, name))
                if not follows:
                    self.dismiss()
                self.order(self.takes[id])
        return {}

    def find(self, id: str) -> Take:
        if id not in self.takes:
            raise InputError("gone", "That file has left the list", "drop it in again.")
        return self.takes[id]

    def result_of(self, id: str) -> tuple[Take, Result]:
        if not (result := (take := self.find(id)).result):
            raise FileError(take.path, "gone", "has no result yet", "wait for it.")
        return take, result

    def redo_files(self, takes: list[str]) -> None:
        self.dismiss()
        for take in map(self.find, takes):
            self.order(take)

    def remove_files(self, takes: list[str]) -> None:
        for id in self.takes.keys() & takes:
            self.withdraw(take := self.takes[id])
            self.finished.pop(take, None)
            self.store.delete(take.folder)
            del self.takes[id]

    def cancel(self) -> None:
        for take in self.busy:
            self.withdraw(take)
            take.save()

    def describe_file(self, take: str) -> Json:
        found, result = self.result_of(take)
        if result.findings is None:
            with blame(found.path):
                lines = self.summary(result.file(found), result.settings)
            result.findings = [sentence(self.workspace.plainly(line)) for line in lines]
        return {"lines": result.findings}

    def listen_to_file(self, take: str, start: float | None = None) -> Json:
        found, result = self.result_of(take)
        with blame(found.path):
            return for_player(result.file(found), start, self.versions, self.matches_loudness)
