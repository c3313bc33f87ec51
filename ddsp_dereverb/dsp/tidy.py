"""What is done to a take before a method hears it: its level, its offset and its clipped peaks.

An inverse filter would spread the error of a clipped peak over a whole second.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.dsp.levels import mean_over, peak_scale, remove_offset, sounding_samples
from ddsp_dereverb.dsp.stft import STFT, power

DECLIP_STFT = STFT(0.064, 0.032, "sine")
ITERATIONS = 30
LEAST_FLAT_SAMPLES = 10


def clipped_samples(audio: Tensor) -> Tensor:
    """1 at a channel's ceiling and -1 at its floor, in channels that lie flat against them."""
    top, bottom = audio.amax(-1, keepdim=True), audio.amin(-1, keepdim=True)
    # A sine also dwells near its peak, but does not repeat the very same value.
    side = ((audio == top) & (top > 0)).char() - ((audio == bottom) & (bottom < 0)).char()
    flat = (side[..., 1:] * side[..., :-1] > 0).sum(-1, keepdim=True)
    return side * (flat >= LEAST_FLAT_SAMPLES)


def restore_peaks(audio: Tensor, side: Tensor, rate: int) -> Tensor:
    """The sparsest spectrogram that agrees with the sound samples and exceeds the clipped ones."""
    estimate = ahead = audio
    level = mean_over(audio.square(), sounding_samples(audio))[..., None] * DECLIP_STFT.frame * rate
    for step in range(ITERATIONS):
        spectrum = DECLIP_STFT(ahead, rate)
        threshold = 3 * level * 10 ** (-3 * step / ITERATIONS)
        kept = spectrum * (1 - threshold / (power(spectrum) + 1e-3 * threshold)).clamp(min=0)
        excess = (DECLIP_STFT.inverse(kept, rate, audio.shape[-1]) - audio) * side
        previous, estimate = estimate, audio + excess.clamp(min=0) * side
        ahead = estimate + 0.85 * (estimate - previous)
    return estimate


def declip(audio: Tensor, rate: int) -> Tensor:
    """`(..., time)` audio with its clipped peaks restored. Unclipped rows cost nothing."""
    side = clipped_samples(audio)
    flat, side = (x.detach().reshape(-1, audio.shape[-1]) for x in (audio, side))
    rows = side.any(-1).nonzero()[:, 0]
    if not len(rows):
        return audio
    excess = torch.zeros_like(flat)
    excess[rows] = restore_peaks(flat[rows], side[rows], rate) - flat[rows]
    return audio + excess.view(audio.shape)


class Tidied(NamedTuple):
    """`audio` at a peak near 1, declipped and without offset. It was divided by `scale`."""

    audio: Tensor
    scale: Tensor
    sounding: Tensor

    @property
    def gain_back(self) -> Tensor:
        """To the level that came in. It is 0 in digital silence, which so stays silent."""
        return self.sounding * self.scale


def tidied(audio: Tensor, rate: int) -> Tidied:
    sounding, scale = sounding_samples(audio), peak_scale(audio)
    return Tidied(remove_offset(declip(audio / scale, rate), sounding), scale, sounding)
