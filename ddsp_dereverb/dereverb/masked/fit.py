"""Judging where in time and frequency a room profile fits a recording."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, pad

from ddsp_dereverb.dereverb.calibrated.drift import stretched
from ddsp_dereverb.dereverb.calibrated.fit import above_noise
from ddsp_dereverb.dereverb.calibrated.sparsity import (
    EDGES_HZ,
    SPARSITY_STFT,
    LowBand,
    band_means,
    fullness,
)
from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.dsp.levels import TINY, mean_over, sounding_frames
from ddsp_dereverb.dsp.portable import running_minimum
from ddsp_dereverb.dsp.stft import frame_sizes, power

# Enough syllables for a steady verdict, yet short enough to follow a talker who moves.
WINDOW_SECONDS = 2.5
# A stretch this large makes any response a wrong one of the same kind.
WRONG_STRETCH = 0.03
# Pauses hold no evidence, so there the verdict on the whole clip stands in, with this weight.
WHOLE_CLIP_WEIGHT = 0.2
# Where a wrong inverse changes the fullness by less than this, any gain is chance.
LEAST_STAKE = 0.03
# An inverse that leaves the sound as full as it was has a merit near 1, and a wrong one near 0.
# The fit starts at the first of these, and is whole after a further rise of the second.
LEAST_MERIT, MERIT_RAMP = 0.4, 0.35
# Bins under 125 Hz hold more rumble than speech.
FIRST_SPEECH_BIN = 4


def either_side(values: Tensor, frames: int) -> Tensor:
    """Stacked means of the window that ends at each frame and of the one that starts there."""
    frames = min(frames, values.shape[-1])
    means = avg_pool1d(values, frames, 1)
    return torch.stack(
        [pad(means, ends, "replicate") for ends in ((frames - 1, 0), (0, frames - 1))]
    )


def local_fullness(density: Tensor, bands: Tensor, sounding: Tensor) -> Tensor:
    """`(side, batch, band, frame)` fullness of a spectrogram, before and after each frame."""
    levels = bands @ fullness(density[:, 0] * sounding) * sounding
    local = either_side(levels, round(WINDOW_SECONDS / SPARSITY_STFT.hop))
    return local + WHOLE_CLIP_WEIGHT * mean_over(levels, sounding)


def merit(recorded: Tensor, inverted: Tensor, spoilt: Tensor) -> Tensor:
    """From three `local_fullness`: the share of a wrong inverse's harm that this one avoids.

    The worse side counts, so that the fit ends where a talker moves and not a window later.
    """
    gained, at_stake = spoilt - inverted, (spoilt - recorded).abs()
    return (gained / (at_stake + LEAST_STAKE)).amin(0)


def falling_with_frequency(weight: Tensor) -> Tensor:
    """A response goes stale from the top down, so a band fits only if the one below does.

    The lowest band has few bins to judge by, so it also fits if the second does.
    """
    return torch.cat([weight[:, :2].amax(1, keepdim=True), running_minimum(weight[:, 1:], 1)], 1)


def on_bins_and_frames(weight: Tensor, centres: list[float], rate: int, length: int) -> Tensor:
    """From `(batch, band, frame)` to the grid of `SPARSITY_STFT` for `length` samples."""
    _, hop = frame_sizes(rate, SPARSITY_STFT.frame, SPARSITY_STFT.hop)
    weight = interpolate(weight, math.ceil(length / hop) + 1, mode="linear", align_corners=True)
    hz = SPARSITY_STFT.frequencies(rate, weight)
    return over_log_frequency(weight.mT, centres, hz).mT[:, None]


@torch.no_grad()
def local_fit(
    heard: Tensor,
    inverse: Tensor,
    stretch: Tensor,
    rate: int,
    length: int,
    band_hz: tuple[float, float],
) -> Tensor:
    """`(batch, 1, freq, frame)` weights from 0 to 1, on the grid of `SPARSITY_STFT`.

    A wrong inverse fills the spectrogram further, and the right one does not. How much a wrong
    one does depends on the room and the sound, so a wrong one is run too, as the yardstick.
    """
    low = LowBand(heard, rate, length, EDGES_HZ[-1])
    recorded, hz = low.spectrogram()
    inverted, _ = low.spectrogram(stretched(inverse, stretch, low.bins))
    spoilt, _ = low.spectrogram(stretched(inverse, stretch + WRONG_STRETCH, low.bins))

    bands, centres = band_means(hz, (band_hz[0], min(band_hz[1], rate / 2)))
    sounding = sounding_frames(recorded)[:, 0]
    levels = (local_fullness(each, bands, sounding) for each in (recorded, inverted, spoilt))
    weight = ((merit(*levels) - LEAST_MERIT) / MERIT_RAMP).clamp(0, 1)
    return on_bins_and_frames(falling_with_frequency(weight), centres, rate, length)


@torch.no_grad()
def fitting_share(audio: Tensor, weights: Tensor, rate: int) -> tuple[Tensor, Tensor]:
    """Per item, the share of its sound that the profile fits, and whether any rose above the noise.

    `weights` are those of `local_fit`, for each item or for each of its channels.
    """
    speech = round(EDGES_HZ[-2] * SPARSITY_STFT.frame)
    fits = weights[:, 0, :speech].mean(-2).unflatten(0, (len(audio), -1))
    level = power(SPARSITY_STFT(audio, rate)[..., FIRST_SPEECH_BIN:speech, :]).sum(-2).sqrt()
    activity, audible = above_noise(level)
    return ((activity * fits).sum((1, 2)) + TINY) / (activity.sum((1, 2)) + TINY), audible
