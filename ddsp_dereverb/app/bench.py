"""What the Clean and Separate tabs share: a list of files, their job, and their results."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path

from ddsp_dereverb.app.job import Job, Run
from ddsp_dereverb.app.listening import stretch
from ddsp_dereverb.app.settings import Settings
from ddsp_dereverb.app.store import Json
from ddsp_dereverb.app.tabs import Downloads, Tab, Workspace
from ddsp_dereverb.app.takes import Result, Take, numbered, probe
from ddsp_dereverb.batches import BatchOptions
from ddsp_dereverb.errors import FileError, InputError, Message
from ddsp_dereverb.from_files import blame
from ddsp_dereverb.report.findings import sentence


class _Passing(io.BytesIO):
    """A stream that forgets what is taken from it, so that `zipfile` must not go back."""

    def tell(self) -> int:
        raise OSError

    def taken(self) -> bytes:
        data = self.getvalue()
        self.__init__()  # type: ignore[misc]
        return data


def zipped(files: list[Path]) -> Iterator[bytes]:
    """Sound hardly compresses, so the files are only stored."""
    with zipfile.ZipFile(stream := _Passing(), "w") as archive:
        for path in files:
            entry = zipfile.ZipInfo.from_file(path, path.name, strict_timestamps=False)
            with path.open("rb") as source, archive.open(entry, "w") as member:
                while piece := source.read(2**20):
                    member.write(piece)
                    yield stream.taken()
    yield stream.taken()


class Bench(Tab):
    """A subclass says what is done to the files."""

    versions: tuple[str, ...]
    label, equally_loud = "", False
    changes: tuple[str, ...] = ("redo_files", "remove_files", "cancel", "dismiss")
    questions = ("describe_file", "listen_to_file")

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.job = Job(workspace, self.work, self.label)
        self.takes = {take.folder.name: take for take in map(Take, self.kept_files())}
        for take in self.takes.values():
            with self.store.salvaging(f"{take.path.name}: its record is damaged. Do it again."):
                take.restore()
            if not take.seconds:
                take.seconds, take.lossy_format = probe(take.path)

    def work(self, run: Run, output: Path, options: BatchOptions) -> None:
        raise NotImplementedError

    def summary(self, result: Result) -> list[str]:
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
        warnings = (Message.of(line).about(take.path.name) for line in result.file.warnings)
        return {
            "warnings": self.workspace.plainly(warnings),
            "downloads": [
                {"name": output.name, "key": self.key(output), "label": label}
                for label, output in zip(self.versions[1:], result.file.outputs, strict=True)
            ],
        }

    def downloads(self) -> Downloads:
        outputs = [
            path for take in self.listed() if take.result for path in take.result.file.outputs
        ]
        found: Downloads = {self.key(output): output for output in outputs}
        return found and found | {f"{self.settings['done'].lower()}.zip": zipped(outputs)}

    def receive(
        self, upload: Path, id: str, place: float, modified: float | None, follows: bool
    ) -> Json:
        """A file that `follows` another of its drop is part of that one's job."""
        probed = probe(upload)
        with self.lock:
            if id not in self.takes:
                name = numbered(upload, (take.path for take in self.takes.values()))
                self.takes[id] = take = Take(self.keep(upload, id, name), *probed, place, modified)
                if not follows:
                    self.job.dismiss()
                self.job.order(take, self.settings_for(take))
        return {}

    def find(self, id: str) -> Take:
        if id not in self.takes:
            raise InputError(Message("gone", "That file has left the list", "drop it in again."))
        return self.takes[id]

    def result_of(self, id: str) -> Result:
        if not (result := (take := self.find(id)).result):
            raise FileError(take.path, Message("gone", "has no result yet", "wait for it."))
        return result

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
        if (result := self.result_of(take)).findings is None:
            with blame(result.file.file):
                result.findings = list(map(sentence, self.workspace.plainly(self.summary(result))))
        return {"lines": result.findings}

    def listen_to_file(self, take: str, start: float | None = None) -> Json:
        file = self.result_of(take).file
        with blame(file.file):
            return stretch(file, self.versions, start, self.equally_loud)
