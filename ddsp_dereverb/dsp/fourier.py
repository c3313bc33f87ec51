"""Real FFTs of whole recordings.

On a CPU, torch plans each transform anew. For one long row that takes most of the time, and NumPy
is two to four times as fast. For several rows they are level.
"""

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.dsp.parallel import is_watched

LEAST_SIZE = 2**14
# Before version 2, NumPy transforms only in double precision.
_HAS_SINGLE = np.lib.NumpyVersion(np.__version__) >= "2.0.0"


def _suits_numpy(values: Tensor, size: int, dtype: torch.dtype) -> bool:
    if not _HAS_SINGLE or is_watched(values) or values.dtype != dtype:
        return False
    return size >= LEAST_SIZE and 0 < values.numel() == values.shape[-1]


def long_rfft(audio: Tensor, size: int) -> Tensor:
    """`torch.fft.rfft(audio, size)`, up to rounding."""
    if not _suits_numpy(audio, size, torch.float32):
        spectrum: Tensor = torch.fft.rfft(audio, size)
        return spectrum
    with np.errstate(all="ignore"):
        # Unscaled, it would work in double precision.
        return torch.from_numpy(np.fft.rfft(audio.numpy(force=True), size, norm="forward")) * size


def long_irfft(spectrum: Tensor, size: int) -> Tensor:
    """`torch.fft.irfft(spectrum, size)`, up to rounding."""
    if not _suits_numpy(spectrum, size, torch.complex64):
        audio: Tensor = torch.fft.irfft(spectrum, size)
        return audio
    with np.errstate(all="ignore"):
        return torch.from_numpy(np.fft.irfft(spectrum.numpy(force=True), size))
