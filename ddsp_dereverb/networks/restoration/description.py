"""What the restoring network sees of a take and of its inverted version."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ddsp_dereverb.dsp.levels import TINY, mean_over, sounding_frames
from ddsp_dereverb.dsp.phase import phase_steps
from ddsp_dereverb.dsp.products import linear
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.networks.features import SHARED_HZ

FRAME = 0.032
# Phase is restored in these bins, which reach to 2 kHz. Above, listeners hardly hear it.
PHASE_BINS = 64
FEATURES = 16
LEVEL_BINS = round(0.95 * SHARED_HZ * FRAME)
# Levels are judged against the 2 s either way, so a long block looks like a training clip.
REACH_FRAMES, COARSE_FRAMES = 128, 8
# A pause is lifted to within 20 dB of the whole block's level, and no further.
BLOCK_SHARE = 0.01
FLOOR = 1e-7


def local_mean(values: Tensor, sounding: Tensor) -> Tensor:
    """The mean of `(batch, row, frame)` values over the sounding frames within reach."""
    frames, reach = values.shape[-1], REACH_FRAMES // COARSE_FRAMES
    sums = pad(torch.cat([values * sounding, sounding], 1), (0, -frames % COARSE_FRAMES))
    sums = pad(sums.unflatten(-1, (-1, COARSE_FRAMES)).sum(-1), (reach, reach))
    sums = avg_pool1d(sums, 2 * reach + 1, 1)
    means = sums[:, :-1] / sums[:, -1:].clamp(min=1e-3)
    return means.repeat_interleave(COARSE_FRAMES, -1)[..., :frames]


def local_level(density: Tensor) -> tuple[Tensor, Tensor]:
    """`(batch, 1, frame)`: the mean power in the shared band, and which frames are not silent."""
    shared = density[:, 2:LEVEL_BINS].mean(1, keepdim=True)
    sounding = sounding_frames(shared[:, None])[:, 0]
    return local_mean(shared, sounding) + BLOCK_SHARE * mean_over(shared, sounding) + TINY, sounding


def log_level(density: Tensor) -> Tensor:
    """A power that is near 1 in speech, as a feature that is near 0."""
    return (density + FLOOR).log() / 8 + 0.75


def as_channels(values: Tensor) -> Tensor:
    """Complex `(batch, kind, freq, frame)` as real `(batch, 2 kind, freq, frame)`."""
    return torch.cat([values.real, values.imag], 1)


def describe(
    heard: Tensor,
    inverted: Tensor | None,
    pool: Tensor,
    sounding: Tensor,
    scale: Tensor | float = 1,
) -> Tensor:
    """`(batch, FEATURES, band, frame)` from `(batch, freq, frame)` spectra.

    `scale` brings each of their frames to unit local level.
    """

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
        return pad(features, (0, 0, 0, 0, 0, FEATURES - features.shape[1]))
    other, cross = pooled(power(inverted)), inverted * heard.conj_physical()
    given = (other > 0).to(other.dtype)
    by_size = ((density + FLOOR) * (other + FLOOR)).rsqrt()
    beside = [given, given * log_level(other), 3 * given * (log_level(other) - level)]
    beside += [by_size * pooled(cross.real), by_size * pooled(cross.imag)]
    return torch.cat([features, torch.stack(beside, 1), steps(inverted)], 1)
