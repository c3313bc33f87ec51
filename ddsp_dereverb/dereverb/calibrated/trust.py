"""Judging where in time and frequency a room profile fits a recording."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, pad

from ddsp_dereverb.dereverb.calibrated.drift import stretched
from ddsp_dereverb.dereverb.calibrated.sparsity import (
    EDGES_HZ,
    SPARSITY_STFT,
    LowBand,
    band_means,
    fullness,
)
from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.dsp.levels import TINY, mean_over, sounding_frames
from ddsp_dereverb.dsp.stft import frame_sizes, power

WINDOW_SECONDS = 2.5
# A stretch this large makes any response a wrong one of the same kind.
WRONG_STRETCH = 0.03


def either_side(values: Tensor, frames: int) -> Tensor:
    """Stacked means of the window that ends at each frame and of the one that starts there."""
    frames = min(frames, values.shape[-1])
    means = avg_pool1d(values, frames, 1)
    return torch.stack(
        [pad(means, ends, "replicate") for ends in ((frames - 1, 0), (0, frames - 1))]
    )


@torch.no_grad()
def trust(
    heard: Tensor,
    inverse: Tensor,
    stretch: Tensor,
    rate: int,
    length: int,
    band_hz: tuple[float, float],
) -> Tensor:
    """`(batch, 1, freq, frame)` weights from 0 to 1, on the grid of `sparsity.SPARSITY_STFT`.

    A wrong inverse fills the spectrogram further, and the right one does not. How much a wrong
    one does depends on the room and the sound, so a wrong one is run too, as the yardstick.
    """
    low = LowBand(heard, rate, length, EDGES_HZ[-1])
    before, hz = low.spectrogram()
    right, wrong = (
        low.spectrogram(stretched(inverse, stretch + by, low.bins))[0] for by in (0, WRONG_STRETCH)
    )
    bands, centres = band_means(hz, (band_hz[0], min(band_hz[1], rate / 2)))
    sounding = sounding_frames(before)[:, 0]

    def filled(density: Tensor) -> Tensor:
        levels = bands @ fullness(density[:, 0] * sounding) * sounding
        # Pauses hold no evidence, so there the verdict on the whole clip stands in.
        local = either_side(levels, round(WINDOW_SECONDS / SPARSITY_STFT.hop))
        return local + 0.2 * mean_over(levels, sounding)

    yardstick = filled(wrong)
    gained, at_stake = yardstick - filled(right), (yardstick - filled(before)).abs()
    share = (gained / (at_stake + 0.03)).amin(0)
    weight = ((share - 0.4) / 0.35).clamp(0, 1)
    # A response goes stale from the top down, so a band fits only if the one below does.
    weight = torch.cat([weight[:, :2].amax(1, keepdim=True), weight[:, 1:].cummin(1).values], 1)
    frames = math.ceil(length / frame_sizes(rate, SPARSITY_STFT.frame, SPARSITY_STFT.hop)[1]) + 1
    weight = interpolate(weight, frames, mode="linear", align_corners=True)
    return over_log_frequency(weight.mT, centres, SPARSITY_STFT.frequencies(rate, heard)).mT[
        :, None
    ]


@torch.no_grad()
def fitting_share(audio: Tensor, weights: Tensor, rate: int) -> tuple[Tensor, Tensor]:
    """Per item, the share of its sound that the profile fits, and whether any rose above the noise.

    `weights` are those of `trust`, for each item or for each of its channels.
    """
    speech = round(EDGES_HZ[-2] * SPARSITY_STFT.frame)
    fits = weights[:, 0, :speech].mean(-2).unflatten(0, (len(audio), -1))
    level = power(SPARSITY_STFT(audio, rate)[..., 4:speech, :]).sum(-2).sqrt()
    floor = level.masked_fill(level == 0, math.nan).nanquantile(0.1, -1, keepdim=True).nan_to_num()
    activity = (level - 2 * floor).relu() + 1e-3 * level
    total = activity.sum((1, 2))
    share = ((activity * fits).sum((1, 2)) + TINY) / (total + TINY)
    return share, total > 0.03 * level.sum((1, 2))
