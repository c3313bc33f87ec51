"""One file of a list, with its settings and its latest result, as its record holds them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PlainSerializer, PlainValidator

from ddsp_dereverb.app.store import RECORD, Json, write_record
from ddsp_dereverb.batches import FileResult, notes
from ddsp_dereverb.batches.options import Piece
from ddsp_dereverb.dereverb.programme.plan import Stretch
from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.reader import AudioReader

# The library would write these as WAV.
LOSSY = {"MPEG_LAYER_III": "mp3", "VORBIS": "ogg", "OPUS": "opus"}
MP4 = ("m4a", "m4b")
_UNFIT = re.compile(r'[\x00-\x1f/\\:*?"<>|\ud800-\udfff]')
# Of the 255 bytes in a name, the rest is for a number and a label such as ".background".
_LONGEST_STEM, _LONGEST_SUFFIX = 200, 16
Said = Annotated[Message, PlainValidator(lambda x: Message(**x)), PlainSerializer(Message.record)]


def _lowerings(*decibels: int) -> dict[Any, str]:
    return {0: "Keep it", **{db: f"Lower by {db} dB" for db in decibels}}


# The words for each value of each control, in the order of the page.
CONTROLS: dict[str, dict[Any, str]] = {
    "room": {**_lowerings(3, 6, 9, 12, 18, 24), None: "Remove it"},
    "noise": _lowerings(3, 6, 12, 18, 24, 30, 40),
    "loudness": {
        None: "As the input",
        -14: "-14 LUFS, streaming",
        -16: "-16 LUFS, podcast",
        -19: "-19 LUFS, mono podcast",
        -23: "-23 LUFS, broadcast",
    },
    "format": {
        None: "As the input",
        "wav": "WAV, sound only",
        "flac": "FLAC, sound only",
        "mp3": "MP3, sound only",
    },
}


def clock(seconds: float) -> str:
    """Rounded down, as the page's times are."""
    return notes.clock(int(seconds))


def during(piece: Piece, others: Iterable[Piece]) -> frozenset[Piece]:
    """By overlap, since other settings can move the ends of a piece."""
    return frozenset(each for each in others if each.start < piece.end and piece.start < each.end)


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


@dataclass(frozen=True)
class Settings:
    """The controls, the id and the name of the `measured` room, and the marks on one timeline."""

    room: int | None = None
    noise: int = 30
    loudness: int | None = None
    format: str | None = None
    measured: tuple[str, ...] = ()
    rulings: frozenset[Piece] = frozenset()
    untouched: frozenset[Stretch] = frozenset()

    def __post_init__(self) -> None:
        if any(getattr(self, name) not in values for name, values in CONTROLS.items()):
            raise ValueError("no control has that value")

    def in_words(self, pieces: list[Piece]) -> dict[str, str]:
        """By field. Of the rulings it says what became of their `pieces`, not what was asked."""
        ruled = sorted(piece for piece in pieces if during(piece, self.rulings))
        rulings = [f"{piece.treatment} at {clock(piece.start)}" for piece in ruled]
        untouched = [f"{clock(start)} to {clock(end)}" for start, end in sorted(self.untouched)]
        controls = {name: words[getattr(self, name)] for name, words in CONTROLS.items()}
        return {
            **{name: f"{name.capitalize()}: {words}" for name, words in controls.items()},
            "measured": f"Measured room: {self.measured[-1] if self.measured else 'None'}",
            "rulings": f"Music and sounds: {', '.join(rulings) or 'Automatic'}",
            "untouched": f"Untouched: {', '.join(untouched) or 'Nothing'}",
        }

    def beside(self, wanted: "Settings", pieces: list[Piece]) -> list[Json]:
        """Each that is set or differs from those `wanted`. Room and noise are always given."""
        differs = {name: own != getattr(wanted, name) for name, own in vars(self).items()}
        return [
            {"words": words, "differs": differs[name]}
            for name, words in self.in_words(pieces).items()
            if differs[name] or getattr(self, name) or name in ("room", "noise")
        ]


@dataclass
class Result:
    """What is kept of a `FileResult`. `findings` are worked out when they are first asked for."""

    settings: Settings
    outputs: list[str]  # from the take's folder
    status: str
    method: str | None
    music: list[Piece]
    sounds: list[Piece]
    warnings: list[Said]
    notes: list[Said]
    findings: Annotated[list[str] | None, Field(exclude=True)] = None

    def file(self, take: "Take") -> FileResult:
        found = {name: getattr(self, name) for name in ("music", "sounds", "warnings", "notes")}
        return FileResult(take.path, self.status, take.outputs, self.method, **found)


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
