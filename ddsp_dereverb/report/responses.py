"""The impulse response that a file holds or stands for."""

import math
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from ddsp_dereverb.acoustics.interrupted import Burst
from ddsp_dereverb.acoustics.kinds import identify_sound, no_response
from ddsp_dereverb.acoustics.response import response_from_sweep
from ddsp_dereverb.dereverb.room import recording_faults
from ddsp_dereverb.dereverb.verdict import judge
from ddsp_dereverb.dsp.sweeps import exponential_sweep
from ddsp_dereverb.errors import AudioWarning, FileError, InputError, Message
from ddsp_dereverb.from_files import (
    is_profile,
    measure_file,
    read_response_file,
    read_sweep_recording,
)
from ddsp_dereverb.io.saved.rooms import load_room


class Loaded(NamedTuple):
    """A `(channel, time)` response, and what limits the values that can be read from it.

    With `bursts` it is no response, but the recording of noise that they are in. `notes`
    say what is doubtful about it, or what it is in place of a response.
    """

    response: Tensor
    rate: int
    spill_db: float = -math.inf
    bursts: tuple[Burst, ...] = ()
    notes: tuple[Message, ...] = ()
    has_decay: bool = True


def load_measured(
    path: Path,
    sweep: Path | None = None,
    inverse: Path | None = None,
    sweep_range: tuple[float, float, float] | None = None,
    measurement: int | None = None,
    strict: bool = False,
) -> Loaded:
    """Each of its `notes` is also an `AudioWarning`. `strict` refuses what holds no decay.

    `path` is a `.room` profile, a response, or the recording of a sweep. That sweep is given as a
    file, by its inverse filter, or by its start and end in hertz and its duration in seconds.
    """
    if is_profile(path):
        loaded = load_profile(path, measurement)
    elif sweep or inverse or sweep_range:
        loaded = load_sweep(path, sweep, inverse, sweep_range)
    else:
        loaded = load_decay(path, measurement)
    if strict and not loaded.has_decay:
        raise FileError(path, loaded.notes[0])
    caution(path, loaded.notes)
    return loaded


def load_profile(path: Path, measurement: int | None) -> Loaded:
    if measurement not in (None, 1):
        cause = "a profile holds one measurement"
        raise InputError(Message("one_measurement", cause, "leave `measurement` out"))
    room = load_room(path)
    return Loaded(room.response, room.rate, room.spill_db, notes=judge(room).causes)


def load_sweep(
    path: Path,
    sweep: Path | None,
    inverse: Path | None,
    sweep_range: tuple[float, float, float] | None,
) -> Loaded:
    if sweep_range:
        start, end, duration = sweep_range
        recorded, rate = read_sweep_recording(path)
        played = exponential_sweep(rate, duration, start, end)
        measured = response_from_sweep(recorded, played, rate)
    else:
        measured = measure_file(path, sweep=sweep, inverse=inverse)
    notes = recording_faults(measured)
    return Loaded(measured.response, measured.rate, measured.spill_db, notes=notes)


def load_decay(path: Path, measurement: int | None) -> Loaded:
    audio, rate = read_response_file(path, measurement)
    kind, decay, _ = identify_sound(audio, rate)
    if decay is None:
        return Loaded(audio, rate, notes=(no_response(kind),), has_decay=False)
    return Loaded(decay.audio, rate, bursts=decay.bursts, notes=decay.notes)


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
