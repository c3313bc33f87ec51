"""The impulse response that a file holds or stands for."""

import math
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from ddsp_dereverb.acoustics.interrupted import Burst
from ddsp_dereverb.acoustics.kinds import identify_sound, no_response
from ddsp_dereverb.acoustics.response import Measurement, response_from_sweep
from ddsp_dereverb.dereverb.verdict import judge, recording_faults
from ddsp_dereverb.dsp.sweeps import exponential_sweep
from ddsp_dereverb.errors import FileError, InputError, Message, warn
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
        if measurement not in (None, 1):
            cause = "a profile holds one measurement"
            raise InputError(Message("one_measurement", cause, "leave `measurement` out"))
        room = load_room(path)
        loaded = Loaded(room.response, room.rate, room.spill_db, notes=judge(room).causes)
    elif sweep_range:
        recorded, rate = read_sweep_recording(path)
        played = exponential_sweep(rate, sweep_range[2], *sweep_range[:2])
        loaded = of_sweep(response_from_sweep(recorded, played, rate))
    elif sweep or inverse:
        loaded = of_sweep(measure_file(path, sweep, inverse))
    else:
        loaded = of_decay(*read_response_file(path, measurement))
    if strict and not loaded.has_decay:
        raise FileError(path, loaded.notes[0])
    for note in loaded.notes:
        warn(note.about(path))
    return loaded


def of_sweep(found: Measurement) -> Loaded:
    return Loaded(found.response, found.rate, found.spill_db, notes=recording_faults(found))


def of_decay(audio: Tensor, rate: int) -> Loaded:
    kind, decay, _ = identify_sound(audio, rate)
    if decay is None:
        return Loaded(audio, rate, notes=(no_response(kind),), has_decay=False)
    return Loaded(decay.audio, rate, bursts=decay.bursts, notes=decay.notes)
