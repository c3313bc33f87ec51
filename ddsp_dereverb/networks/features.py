"""What the networks see: compressed spectra, local levels, and bands that widen with frequency."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ddsp_dereverb.dsp.devices import constant, linear
from ddsp_dereverb.dsp.levels import TINY, mean_over, sounding_frames
from ddsp_dereverb.dsp.phase import phase_steps
from ddsp_dereverb.dsp.stft import Parts, Spectrum, frame_sizes, power

# Every supported rate covers this band, so whatever is measured in it transfers between rates.
SHARED_HZ = 4000.0
LINEAR_HZ = 1600.0

# The restoring network's frame in seconds.
FRAME = 0.032
# Phase is restored in these bins, which reach to 2 kHz. Above, listeners hardly hear it.
PHASE_BINS = 64
FEATURES = 16
# Wide treble starts after the bands that all rates share. It has 8 more to 8 kHz, and 12 to 24 kHz.
TREBLE_HZ, TREBLE_BANDS, TREBLE_WIDENING = 3871.0, 13.2, 1.25
LEVEL_BINS = slice(2, round(0.95 * SHARED_HZ * FRAME))
# Levels are judged against the 2 s either way, so a long block looks like a training clip.
REACH_FRAMES, COARSE_FRAMES = 128, 8
# A pause is lifted to within 20 dB of the whole block's level, and no further.
BLOCK_SHARE = 0.01
FLOOR = 1e-7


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


def local_mean(values: Tensor, sounding: Tensor) -> Tensor:
    """The mean of `(batch, row, frame)` values over the sounding frames within reach."""
    frames, reach = values.shape[-1], REACH_FRAMES // COARSE_FRAMES
    sums = pad(torch.cat([values * sounding, sounding], 1), (0, -frames % COARSE_FRAMES))
    sums = pad(sums.unflatten(-1, (-1, COARSE_FRAMES)).sum(-1), (reach, reach))
    sums = avg_pool1d(sums, 2 * reach + 1, 1)
    means = sums[:, :-1] / sums[:, -1:].clamp(min=1e-3)
    return means.repeat_interleave(COARSE_FRAMES, -1)[..., :frames]


def position(hz: float, wide_treble: bool) -> float:
    """The restoring network's band that a frequency falls in."""
    if not wide_treble or hz <= TREBLE_HZ:
        return band_position(hz, 1 / FRAME, PHASE_BINS / FRAME)
    return position(TREBLE_HZ, False) + TREBLE_BANDS * (1 - (TREBLE_HZ / hz) ** TREBLE_WIDENING)


SHARED_BANDS = int(position(0.98 * SHARED_HZ, False))


def log_level(density: Tensor) -> Tensor:
    """A power that is near 1 in speech, as a feature that is near 0."""
    return (density + FLOOR).log() / 8 + 0.75


def as_channels(values: Tensor) -> Tensor:
    """Complex `(batch, kind, freq, frame)` as real `(batch, 2 kind, freq, frame)`."""
    return torch.cat([values.real, values.imag], 1)


def describe(
    heard: Tensor, inverted: Tensor | None, rate: int, wide_treble: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """`(batch, FEATURES, band, frame)` from the `(batch, freq, frame)` spectra of a take.

    With them come the weights that spread the bands over their bins, and the `(batch, 1, frame)`
    gains that bring the take to unit local level.
    """
    spacing_hz, bins = rate / frame_sizes(rate, FRAME, FRAME / 2)[0], range(heard.shape[-2])
    spread, pool = triangles([position(n * spacing_hz, wide_treble) for n in bins], heard)
    shared = power(heard[:, LEVEL_BINS]).mean(1, keepdim=True)
    sounding = sounding_frames(shared[:, None])[:, 0]
    usual = local_mean(shared, sounding) + BLOCK_SHARE * mean_over(shared, sounding)
    scale = (usual + TINY).rsqrt()

    def steps(spectrum: Tensor) -> Tensor:
        low = as_channels(phase_steps((spectrum[:, :PHASE_BINS] * scale).detach())[:, :2])
        return pad(low, (0, 0, 0, len(pool) - PHASE_BINS))

    def pooled(values: Tensor) -> Tensor:
        return linear(values.mT, pool).mT * scale * scale

    density = pooled(power(heard))
    level = log_level(density)
    has_phase = (torch.arange(len(pool), device=pool.device) < PHASE_BINS).to(pool)[:, None]
    own = [level, 2 * (level - local_mean(level, sounding)), has_phase.expand_as(level)]
    features = torch.cat([torch.stack(own, 1), steps(heard)], 1)
    if inverted is None:
        return pad(features, (0, 0, 0, 0, 0, FEATURES - features.shape[1])), spread, scale
    other, cross = pooled(power(inverted)), inverted * heard.conj_physical()
    given = (other > 0).to(other.dtype)
    by_size = ((density + FLOOR) * (other + FLOOR)).rsqrt()
    beside = [given, given * log_level(other), 3 * given * (log_level(other) - level)]
    beside += [by_size * pooled(cross.real), by_size * pooled(cross.imag)]
    return torch.cat([features, torch.stack(beside, 1), steps(inverted)], 1), spread, scale
