"""What the cores see: compressed, whitened spectra, and bands that widen with frequency."""

import math

import torch
from torch import Tensor

from ddsp_dereverb.dsp.levels import TINY, mean_over, sounding_frames
from ddsp_dereverb.dsp.portable import constant
from ddsp_dereverb.dsp.stft import Parts, Spectrum, power

# Every supported rate covers this band, so whatever is measured in it transfers between rates.
SHARED_HZ = 4000.0
LINEAR_HZ = 1600.0


def unit_gain(spectrum: Spectrum, spacing_hz: float) -> Tensor:
    """What brings each item to unit mean power in the shared band."""
    band = slice(2, round(0.95 * SHARED_HZ / spacing_hz))
    shared = power(Parts(spectrum.real[..., band, :], spectrum.imag[..., band, :]))
    level = mean_over(shared.mean((-3, -2), keepdim=True), sounding_frames(shared))
    return (level + TINY).rsqrt()


def compress(spectrum: Spectrum) -> Tensor:
    """Magnitudes become log(1 + magnitude); real and imaginary parts become channels."""
    magnitude = (power(spectrum) + 1e-12).sqrt()
    gain = magnitude.log1p() / magnitude
    return torch.cat([spectrum.real * gain, spectrum.imag * gain], -3)


def whiten(features: Tensor) -> Tensor:
    """Zero mean and unit deviation per bin, with the statistics of the input itself."""
    frames = sounding_frames(features.square())
    centred = features - mean_over(features.mean(-3, keepdim=True), frames)
    return centred * (mean_over(centred.square().mean(-3, keepdim=True), frames) + 1e-6).rsqrt()


def band_position(hz: float, spacing_hz: float, linear_hz: float = LINEAR_HZ) -> float:
    """The band a frequency falls in. Bands are single bins to `linear_hz`, then widen as f^1.5."""
    warped = hz if hz <= linear_hz else linear_hz * (3 - 2 * math.sqrt(linear_hz / hz))
    return warped / spacing_hz


def triangles(positions: list[float], like: Tensor) -> tuple[Tensor, Tensor]:
    """`(band, bin)` weights that spread bands over their bins, and those that pool the bins.

    Each bin is shared between the bands beside its position.
    """
    count = int(positions[-1]) + 1
    position = constant(positions, like).clamp(max=count - 1)
    spread = (1 - (position - torch.arange(count, device=like.device)[:, None]).abs()).clamp(min=0)
    return spread, spread / spread.sum(1, keepdim=True).clamp(min=1e-3)
