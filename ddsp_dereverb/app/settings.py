"""The controls of the Clean tab, and the settings with which one file is cleaned."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ddsp_dereverb.app.store import Json
from ddsp_dereverb.batches import remarks
from ddsp_dereverb.batches.options import Piece
from ddsp_dereverb.dereverb.programme.stretches import Stretch


def clock(seconds: float) -> str:
    """Rounded down, as the page's times are."""
    return remarks.clock(int(seconds))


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
_ALWAYS = ("room", "noise")


def during(piece: Piece, others: Iterable[Piece]) -> frozenset[Piece]:
    """By overlap, since other settings can move the ends of a piece."""
    return frozenset(each for each in others if each.start < piece.end and piece.start < each.end)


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
        return [
            {"words": words, "differs": own != getattr(wanted, name)}
            for name, words in self.in_words(pieces).items()
            if (own := getattr(self, name)) or own != getattr(wanted, name) or name in _ALWAYS
        ]
