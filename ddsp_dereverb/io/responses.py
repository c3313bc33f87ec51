"""Impulse responses as audio files, SOFA files or REW's text."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.errors import FileError, Message, warn
from ddsp_dereverb.io.atomic import PathLike, atomic_file
from ddsp_dereverb.io.audio import read_audio, write_audio
from ddsp_dereverb.io.formats import check_length, check_limits
from ddsp_dereverb.io.measurements import (
    SIGNATURE,
    is_numbers,
    is_rew_text,
    opening_of,
    read_rew,
    read_sofa,
    sofa_content,
)

USUAL_RATES = (8000, 11_025, 16_000, 22_050, 32_000, 44_100, 48_000, 88_200, 96_000, 192_000)
# How each begins, and how its name ends. MATLAB's variables have no agreed names.
UNREAD = {
    "matlab_file": (b"MATLAB ", ".mat", "a MATLAB file", "save it as WAV with audiowrite"),
    "arta_file": (b"PIR\0", ".pir", "ARTA's .pir format", "export it from ARTA as WAV"),
}


def whole_rate(path: PathLike, rate: float) -> int:
    """A spreadsheet shortens the sample interval to three digits, which is still unambiguous."""
    if not 0 < rate < 1e9:
        raise FileError(path, "bad_rate", f"has a sample rate of {rate:g} Hz", "export it again")
    if abs(rate - round(rate)) < 1e-3:
        return round(rate)
    return next((usual for usual in USUAL_RATES if abs(rate / usual - 1) < 0.005), round(rate))


def read_response(
    path: PathLike, *, measurement: int | None = None, max_seconds: float | None = None
) -> tuple[Tensor, int]:
    """A float32 `(channel, time)` response and its rate. The content says which format it is.

    `measurement` chooses, from 1, among those of a SOFA file. Its receivers are the channels.
    """
    suffix, opening = Path(path).suffix.lower(), opening_of(Path(path))
    for code, (mark, ending, what, remedy) in UNREAD.items():
        if opening.startswith(mark) or (opening and suffix == ending):
            raise FileError(path, code, f"is {what}, which is not read", remedy)
    is_text = opening and (suffix == ".txt" or is_rew_text(opening) or is_numbers(opening))
    if opening.startswith(SIGNATURE) or (opening and suffix == ".sofa"):
        taps, rate, count = read_sofa(path, 0 if measurement is None else measurement - 1)
        cause = f"holds {count} measurements, and the first is used"
        several = Message("several_measurements", cause, "choose with `measurement`")
        doubts = [several] * (count > 1 and measurement is None)
    elif measurement not in (None, 1):
        cause = "holds one measurement, as it is not SOFA"
        raise FileError(path, "one_measurement", cause, "leave `measurement` out")
    elif is_text and b"fmt " not in opening:
        taps, rate, doubts = read_rew(path)
    else:
        return read_audio(path, max_seconds=max_seconds)
    rate = whole_rate(path, rate)
    check_limits(path, rate, len(taps))
    if not taps.size or not (np.abs(taps) < np.finfo(np.float32).max).all():
        raise FileError(path, "not_finite", "has missing or infinite samples", "export it again")
    check_length(path, taps.shape[1], rate, max_seconds)
    for doubt in doubts:
        warn(doubt.about(path))
    return torch.from_numpy(taps.astype(np.float32)), rate


def write_response(path: PathLike, response: Tensor, rate: int, overwrite: bool = False) -> None:
    """Write `(channel, time)` atomically: as SOFA if the name ends in `.sofa`, or else as audio."""
    if Path(path).suffix.lower() != ".sofa":
        write_audio(path, response, rate, overwrite=overwrite)
        return
    taps = torch.atleast_2d(response).detach().cpu().double().numpy()
    if taps.ndim != 2 or not taps.size or not np.isfinite(taps).all():
        remedy = "give a finite response, shaped (channel, time)"
        raise FileError(path, "bad_shape", "not written", remedy)
    with atomic_file(path, overwrite) as file:
        file.write(sofa_content(taps, rate))
