"""The impulse response that a file holds or stands for."""

import warnings
from collections.abc import Iterable
from pathlib import Path

from torch import Tensor

from ddsp_dereverb.acoustics.response import response_as_given, response_from_sweep
from ddsp_dereverb.dsp.sweeps import exponential_sweep
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.from_files import (
    LONGEST_RESPONSE_FILE_SECONDS,
    LONGEST_SWEEP_SECONDS,
    measure_file,
)
from ddsp_dereverb.io import AudioWarning, read_audio
from ddsp_dereverb.io.saved.rooms import load_room


def load_response(
    path: Path,
    sweep: Path | None = None,
    inverse: Path | None = None,
    sweep_range: tuple[float, float, float] | None = None,
) -> tuple[Tensor, int]:
    """A `(channel, time)` response and its rate. What is doubtful about it is an `AudioWarning`.

    `path` is a `.room` profile, a response, or the recording of a sweep. That sweep is given as a
    file, by its inverse filter, or by its start and end in hertz and its duration in seconds.
    """
    if path.suffix.lower() == ".room":
        room = load_room(path)
        caution(path, room.warnings)
        return room.response, room.rate
    if sweep_range:
        start, end, duration = sweep_range
        recorded, rate = read_audio(path, max_seconds=LONGEST_SWEEP_SECONDS)
        measured = response_from_sweep(
            recorded, exponential_sweep(rate, duration, start, end), rate
        )
    elif sweep or inverse:
        measured = measure_file(path, sweep=sweep, inverse=inverse)
    else:
        response, rate = read_audio(path, max_seconds=LONGEST_RESPONSE_FILE_SECONDS)
        try:
            response_as_given(response, rate)
        except InputError as doubt:
            caution(path, [str(doubt)])
        return response, rate
    caution(path, measured.warnings)
    return measured.response, measured.rate


def caution(path: Path, lines: Iterable[str]) -> None:
    for line in lines:
        warnings.warn(f"{path}: {line}", AudioWarning, stacklevel=3)
