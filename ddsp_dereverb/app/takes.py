"""One file of a list, with its latest result, and the record from which both come back."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ddsp_dereverb.app.settings import Marks, Settings
from ddsp_dereverb.app.store import RECORD, Json, read_record, write_record
from ddsp_dereverb.batches import FileResult
from ddsp_dereverb.batches.options import Piece
from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.reader import AudioReader

# The library would write these as WAV.
LOSSY = {"MPEG_LAYER_III": "mp3", "VORBIS": "ogg", "OPUS": "opus"}
MP4 = ("m4a", "m4b")
STOPPED = "was not finished when the app stopped"
_UNFIT = re.compile(r'[\x00-\x1f/\\:*?"<>|\ud800-\udfff]')
# Of the 255 bytes in a name, the rest is for a number and a label such as ".background".
_LONGEST_STEM, _LONGEST_SUFFIX = 200, 16


def plain_name(given: str) -> str:
    """One that fits any disk."""
    name = Path(_UNFIT.sub("_", given).lstrip(".") or "take")
    suffix = name.suffix.encode() * (len(name.suffix.encode()) <= _LONGEST_SUFFIX)
    stem = name.name.encode().removesuffix(suffix)[:_LONGEST_STEM]
    return (stem + suffix).decode(errors="ignore")


def numbered(path: Path, others: Iterable[Path]) -> str:
    """Its name, with a number if one of the `others` has its stem."""
    taken, stem, number = {other.stem.casefold() for other in others}, path.stem, 1
    while stem.casefold() in taken:
        number += 1
        stem = f"{path.stem} ({number})"
    return stem + path.suffix


def probe(path: Path) -> tuple[float, str | None]:
    """The length, and the format of a lossy file that has no picture."""
    with suppress(Exception), AudioReader(path) as reader:  # its run will say why not
        suffix = path.suffix.lower()[1:]
        lossy = suffix if reader.decoder and suffix in MP4 else LOSSY.get(reader.info.subtype)
        return reader.info.seconds, None if reader.decoder and reader.decoder.has_picture else lossy
    return 0.0, None


@dataclass
class Result:
    """Its outputs share a folder. `findings` are worked out when they are first asked for."""

    file: FileResult
    settings: Settings
    findings: list[str] | None = None

    def record(self) -> Json:
        file = self.file
        return {
            "settings": self.settings.record(),
            "outputs": [f"{output.parent.name}/{output.name}" for output in file.outputs],
            "status": file.status,
            "method": file.method,
            "music": file.music,
            "warnings": [Message.of(line).record() for line in file.warnings],
            "notes": [note.record() for note in file.notes],
        }

    @classmethod
    def of(cls, take: "Take", record: Json) -> "Result":
        outputs = [take.folder / name for name in record["outputs"]]
        file = FileResult(take.path, record["status"], outputs, record["method"])
        file.music = [Piece(*piece) for piece in record["music"]]
        file.warnings = [Message(**each) for each in record["warnings"]]
        file.notes = [Message(**each) for each in record["notes"]]
        return cls(file, Settings.of(record["settings"]))


@dataclass(eq=False)
class Take:
    """A run that fails or is cancelled leaves its `result`. The highest `place` is listed first.

    `tried` are the settings that it is `busy` with, or that last gave a result or a `problem`.
    """

    path: Path
    seconds: float = 0.0
    lossy_format: str | None = None
    place: float = 0
    modified: float | None = None
    marks: Marks = field(default_factory=Marks)
    busy: bool = False
    tried: Settings | None = None
    result: Result | None = None
    problem: str | None = None

    @property
    def folder(self) -> Path:
        return self.path.parents[1]

    def save(self) -> None:
        """As it is to be found if the app ends now."""
        record = {
            "seconds": self.seconds,
            "lossy_format": self.lossy_format,
            "place": self.place,
            "modified": self.modified,
            "marks": self.marks.record(),
            "tried": None if self.busy or not self.tried else self.tried.record(),
            "problem": STOPPED if self.busy else self.problem,
            "result": self.result and self.result.record(),
        }
        write_record(self.folder / RECORD, record)

    def restore(self) -> None:
        record = read_record(self.folder / RECORD)
        self.seconds, self.place = float(record["seconds"]), float(record["place"])
        self.lossy_format, self.modified = record["lossy_format"], record["modified"]
        self.marks, self.problem = Marks.of(record["marks"]), record["problem"]
        result = record["result"] and Result.of(self, record["result"])
        if result and not all(output.is_file() for output in result.file.outputs):
            self.problem = "its result is no longer on the disk"
        else:
            self.result, self.tried = result, record["tried"] and Settings.of(record["tried"])
