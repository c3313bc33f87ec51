"""One file of a list, with its latest result, and the record from which both come back."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from ddsp_dereverb.app.settings import Settings
from ddsp_dereverb.app.store import RECORD, Json, write_record
from ddsp_dereverb.batches import FileResult
from ddsp_dereverb.batches.options import Piece
from ddsp_dereverb.dereverb.programme.stretches import Stretch
from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.reader import AudioReader

# The library would write these as WAV.
LOSSY = {"MPEG_LAYER_III": "mp3", "VORBIS": "ogg", "OPUS": "opus"}
MP4 = ("m4a", "m4b")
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
    """What is kept of a `FileResult`. `findings` are worked out when they are first asked for."""

    settings: Settings
    outputs: list[str]  # from the take's folder
    status: str
    method: str | None
    music: list[Piece]
    sounds: list[Piece]
    warnings: list[Json]
    notes: list[Json]
    findings: Annotated[list[str] | None, Field(exclude=True)] = None

    def file(self, take: "Take") -> FileResult:
        outputs = [take.folder / name for name in self.outputs]
        file = FileResult(take.path, self.status, outputs, self.method)
        file.music, file.sounds = self.music, self.sounds
        file.warnings = [Message(**each) for each in self.warnings]
        file.notes = [Message(**each) for each in self.notes]
        return file


@dataclass(eq=False)
class Take:
    """A run that fails or is cancelled leaves its `result`. The highest `place` is listed first.

    `tried` are the settings that it is `busy` with, or that last gave a result or a `problem`.
    """

    seconds: float
    lossy_format: str | None
    place: float = 0
    modified: float | None = None
    rulings: frozenset[Piece] = frozenset()
    untouched: frozenset[Stretch] = frozenset()
    busy: bool = False
    tried: Settings | None = None
    result: Result | None = None
    problem: str | None = None
    path: Annotated[Path, Field(exclude=True)] = Path()

    @property
    def folder(self) -> Path:
        return self.path.parents[1]

    @property
    def outputs(self) -> list[Path]:
        return [self.folder / name for name in self.result.outputs] if self.result else []

    def save(self) -> None:
        write_record(self.folder / RECORD, self)
