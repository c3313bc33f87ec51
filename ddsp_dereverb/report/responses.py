"""The impulse response that a file holds or stands for."""

import math
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from ddsp_dereverb.acoustics.events import isolate_decay
from ddsp_dereverb.acoustics.interrupted import Burst
from ddsp_dereverb.acoustics.response import check_response, response_from_sweep
from ddsp_dereverb.dsp.sweeps import exponential_sweep
from ddsp_dereverb.errors import AudioWarning, FileError, InputError, Message
from ddsp_dereverb.from_files import (
    LONGEST_RESPONSE_FILE_SECONDS,
    LONGEST_SWEEP_SECONDS,
    measure_file,
)
from ddsp_dereverb.io.audio import read_audio
from ddsp_dereverb.io.responses import read_response
from ddsp_dereverb.io.saved.rooms import load_room


class Loaded(NamedTuple):
    """A `(channel, time)` response, and what limits the values that can be read from it.

    With `bursts` it is no response, but the recording of noise that they are in.
    """

    response: Tensor
    rate: int
    spill_db: float = -math.inf
    bursts: tuple[Burst, ...] = ()


def load_measured(
    path: Path,
    sweep: Path | None = None,
    inverse: Path | None = None,
    sweep_range: tuple[float, float, float] | None = None,
    measurement: int | None = None,
    strict: bool = False,
) -> Loaded:
    """What is doubtful about the response is an `AudioWarning`. `strict` refuses what is none.

    `path` is a `.room` profile, a response, or the recording of a sweep. That sweep is given as a
    file, by its inverse filter, or by its start and end in hertz and its duration in seconds.
    """
    if path.suffix.lower() == ".room":
        if measurement not in (None, 1):
            cause = "a profile holds one measurement"
            raise InputError(Message("one_measurement", cause, "leave `measurement` out"))
        room = load_room(path)
        caution(path, room.warnings)
        return Loaded(room.response, room.rate, room.spill_db)
    if sweep_range:
        start, end, duration = sweep_range
        recorded, rate = read_audio(path, max_seconds=LONGEST_SWEEP_SECONDS)
        measured = response_from_sweep(
            recorded, exponential_sweep(rate, duration, start, end), rate
        )
    elif sweep or inverse:
        measured = measure_file(path, sweep=sweep, inverse=inverse)
    else:
        return load_decay(path, measurement, strict)
    caution(path, measured.warnings)
    return Loaded(measured.response, measured.rate, measured.spill_db)


def load_decay(path: Path, measurement: int | None, strict: bool = False) -> Loaded:
    audio, rate = read_response(
        path, measurement=measurement, max_seconds=LONGEST_RESPONSE_FILE_SECONDS
    )
    decay = isolate_decay(audio, rate)
    caution(path, decay.notes)
    if decay.bursts:
        return Loaded(decay.audio, rate, bursts=decay.bursts)
    try:
        check_response(decay.audio, rate)
    except InputError as doubt:
        if strict:
            raise FileError(path, doubt.message) from doubt
        caution(path, [doubt.message])
    return Loaded(decay.audio, rate)


def load_response(
    path: Path,
    sweep: Path | None = None,
    inverse: Path | None = None,
    sweep_range: tuple[float, float, float] | None = None,
) -> tuple[Tensor, int]:
    """The response and the rate of `load_measured`."""
    return load_measured(path, sweep, inverse, sweep_range)[:2]


def caution(path: Path, lines: Iterable[str]) -> None:
    for line in lines:
        warnings.warn(Message.of(line).about(path), AudioWarning, stacklevel=3)
