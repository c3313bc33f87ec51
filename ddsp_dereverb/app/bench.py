"""What the Clean and Separate tabs share: a list of files, their job, and their results."""

import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

from ddsp_dereverb.app.job import Job, Run
from ddsp_dereverb.app.listening import stretch
from ddsp_dereverb.app.settings import Settings
from ddsp_dereverb.app.store import RECORD, Json, read_record
from ddsp_dereverb.app.tabs import Downloads, Tab, Workspace
from ddsp_dereverb.app.takes import Result, Take, numbered, probe
from ddsp_dereverb.batches import BatchOptions, FileResult
from ddsp_dereverb.errors import FileError, InputError, Message
from ddsp_dereverb.from_files import blame
from ddsp_dereverb.report.findings import sentence

STOPPED = "was not finished when the app stopped"


class Bench(Tab):
    """A subclass says what is done to the files."""

    versions: tuple[str, ...]
    label, equally_loud = "", False
    changes: tuple[str, ...] = ("redo_files", "remove_files", "cancel", "dismiss")
    questions = ("describe_file", "listen_to_file")

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.job = Job(workspace, self.work, self.label)
        self.takes = {path.parents[1].name: self.restored(path) for path in self.kept_files()}

    def restored(self, path: Path) -> Take:
        with self.store.salvaging(
            f"{path.name}: its record was damaged, so its result is unknown."
        ):
            take = read_record(path.parents[1] / RECORD, Take)
            take.path = path
            if not all(output.is_file() for output in take.outputs):
                take.result, take.tried, take.problem = None, None, "its result has left the disk"
            # It does not go on by itself, since it may be what ended the app.
            if take.busy:
                take.busy, take.tried, take.problem = False, None, STOPPED
            return take
        return Take(*probe(path), path=path)

    def work(self, run: Run, output: Path, options: BatchOptions) -> None:
        raise NotImplementedError

    def summary(self, file: FileResult, settings: Settings) -> list[str]:
        raise NotImplementedError

    def settings_for(self, take: Take) -> Settings:
        return Settings()

    def listed(self) -> list[Take]:
        return sorted(self.takes.values(), key=lambda take: -take.place)

    def key(self, output: Path) -> str:
        return output.relative_to(self.folder).as_posix()

    def state(self) -> Json:
        takes = list(map(self.entry, self.listed()))
        return {"takes": takes, "job": self.job.progress(), "outcome": self.job.outcome()}

    def entry(self, take: Take) -> Json:
        run = self.job.run
        return {
            "id": take.folder.name,
            "name": take.path.name,
            "seconds": take.seconds,
            "modified": take.modified,
            "work": take.busy and ("in work" if run and take in run.takes else "waiting"),
            "due": take.tried != self.settings_for(take),
            "problem": take.problem,
            "failed": bool(take.problem and take.tried),
            "result": take.result and self.result_entry(take, take.result),
        }

    def result_entry(self, take: Take, result: Result) -> Json:
        warnings = (Message(**each).about(take.path.name) for each in result.warnings)
        return {
            "warnings": self.workspace.plainly(warnings),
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
                self.takes[id] = take = Take(
                    *probed, place, modified, path=self.keep(upload, id, name)
                )
                if not follows:
                    self.job.dismiss()
                self.job.order(take, self.settings_for(take))
        return {}

    def find(self, id: str) -> Take:
        if id not in self.takes:
            raise InputError(Message("gone", "That file has left the list", "drop it in again."))
        return self.takes[id]

    def result_of(self, id: str) -> tuple[Take, Result]:
        if not (result := (take := self.find(id)).result):
            raise FileError(take.path, Message("gone", "has no result yet", "wait for it."))
        return take, result

    def redo_files(self, takes: list[str]) -> None:
        self.job.dismiss()
        for take in map(self.find, takes):
            self.job.order(take, self.settings_for(take))

    def remove_files(self, takes: list[str]) -> None:
        for id in self.takes.keys() & takes:
            self.job.withdraw(take := self.takes[id])
            self.job.finished.pop(take, None)
            self.store.delete(take.folder)
            del self.takes[id]

    def cancel(self) -> None:
        for take in self.job.busy:
            self.job.withdraw(take)
            take.save()

    def dismiss(self) -> None:
        self.job.dismiss()

    def describe_file(self, take: str) -> Json:
        found, result = self.result_of(take)
        if result.findings is None:
            with blame(found.path):
                lines = self.summary(result.file(found), result.settings)
            result.findings = list(map(sentence, self.workspace.plainly(lines)))
        return {"lines": result.findings}

    def listen_to_file(self, take: str, start: float | None = None) -> Json:
        found, result = self.result_of(take)
        with blame(found.path):
            return stretch(result.file(found), self.versions, start, self.equally_loud)
