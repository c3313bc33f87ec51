"""Real FFTs of whole recordings.

On a CPU, torch plans each transform anew. For one long row that takes most of the time, and NumPy
is two to four times as fast. For several rows they are level.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.parallel import is_watched

LEAST_SIZE = 2**14
# From a size that no cache holds, a filter's spectrum is woven from up to so many short ones.
LEAST_WOVEN_SIZE, COMBS = 2**19, 32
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


def filter_rfft(taps: Tensor, size: int, lead: int) -> Tensor:
    """The `size`-point spectrum of `(..., time)` taps, whose time zero is at index `lead`.

    Every nth bin comes from a transform that is n times as short, of the taps shifted in frequency.
    Those fit a CPU's cache, and half of them mirror the others.
    """
    count, combs = taps.shape[-1], math.gcd(size, COMBS)
    while combs > 1 and size // combs < count:
        combs //= 2
    if size < LEAST_WOVEN_SIZE or combs < 8 or is_watched(taps):
        return long_rfft(pad(taps, (0, size - count)).roll(-lead, -1), size)
    shifts, times = (torch.arange(n).to(taps) for n in (combs // 2 + 1, count))
    angles = shifts[:, None] * (times - lead) * (-2 * math.pi / size)
    shifted = torch.complex(taps[..., None, :] * angles.cos(), taps[..., None, :] * angles.sin())
    short, kept = size // combs, size // combs // 2 + 1
    found = torch.fft.fft(pad(shifted, (0, short - count)).roll(-lead, -1))
    mirrored = found[..., 1:-1, -kept:].flip(-2, -1).conj_physical()
    return torch.cat([found[..., :kept], mirrored], -2).mT.flatten(-2)[..., : size // 2 + 1]


def long_irfft(spectrum: Tensor, size: int) -> Tensor:
    """`torch.fft.irfft(spectrum, size)`, up to rounding."""
    if not _suits_numpy(spectrum, size, torch.complex64):
        audio: Tensor = torch.fft.irfft(spectrum, size)
        return audio
    with np.errstate(all="ignore"):
        return torch.from_numpy(np.fft.irfft(spectrum.numpy(force=True), size))
