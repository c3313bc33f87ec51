"""Room profiles on disk."""

import math

from ddsp_dereverb.dereverb.ciba.fading import FADING_STFT
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.errors import UNCODED, Message
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.saved.tensors import Format

ROOM = Format("room profile", 1, "make one with `Room.from_sweep` and `save_room`")
TENSORS = ("response", "cepstral", "ratio")
FIGURES = ("t60", "decay_range_db")
# The first release saved warnings as plain text. These are the openings of those that grade a room.
OLD_WARNINGS = {
    "the recording seems clipped": "clipped",
    "the sweep is distorted": "distorted",
    "the recording holds the sweep with no room": "no_room",
    "no T60": "no_t60",
}


def save_room(room: Room, path: PathLike, overwrite: bool = False) -> None:
    """Write a `.room` file. An existing one is replaced only with `overwrite`."""
    figures = {name: getattr(room, name) for name in ("spill_db", *FIGURES)}
    header = {
        "rate": room.rate,
        "band_hz": list(room.band_hz),
        "band_t60": [list(pair) for pair in room.band_t60.items()],
        "warnings": list(room.warnings),
        "messages": [Message.of(each).record() for each in room.warnings],
    } | {name: value if math.isfinite(value) else None for name, value in figures.items()}
    ROOM.save(path, {name: getattr(room, name).float() for name in TENSORS}, header, overwrite)


def with_code(warning: Message) -> Message:
    codes = (code for words, code in OLD_WARNINGS.items() if warning.startswith(words))
    return warning.but(code=next(codes, UNCODED)) if warning.code == UNCODED else warning


def is_consistent(room: Room) -> bool:
    return (
        8000 <= room.rate <= 192_000
        and 0 < room.band_hz[0] < room.band_hz[1]
        and room.response.ndim == room.cepstral.ndim == 2
        and 1 <= room.channels == len(room.cepstral) <= 64
        and all(
            0.05 * room.rate <= taps.shape[-1] <= 11 * room.rate
            for taps in (room.response, room.cepstral)
        )
        and room.ratio.shape == (room.channels, len(FADING_STFT.frequencies(room.rate, room.ratio)))
    )


def load_room(path: PathLike) -> Room:
    """The profile in a `.room` file, of this version or an earlier one."""
    tensors, header = ROOM.load(path)
    refusal = ROOM.unusable(path, "is not a usable room profile")
    try:
        low, high = map(float, header["band_hz"])
        t60, decay_range = (math.nan if header[n] is None else float(header[n]) for n in FIGURES)
        response, cepstral, ratio = (tensors[name].float() for name in TENSORS)
        band_t60 = {float(hz): float(seconds) for hz, seconds in header["band_t60"]}
        coded = [Message(**record) for record in header.get("messages", ())]
        warnings = tuple(map(with_code, coded or map(Message.of, header["warnings"])))
        rate = int(header["rate"])
        spill = -math.inf if header.get("spill_db") is None else float(header["spill_db"])
    except (KeyError, TypeError, ValueError) as error:
        raise refusal from error
    room = Room(
        response, rate, (low, high), t60, band_t60, decay_range, cepstral, ratio, warnings, spill
    )
    if not is_consistent(room):
        raise refusal
    return room
