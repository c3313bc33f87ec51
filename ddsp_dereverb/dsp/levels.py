"""A take's level, offset and clipped peaks, which are put right before a method hears it.

All ignore digital silence, so that padding and muted stretches change nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import can_look
from ddsp_dereverb.dsp.lengths import Lengths, mean_within
from ddsp_dereverb.dsp.stft import STFT, power

# Small enough to be far below any audio, large enough that its square is a normal float32.
TINY = 1e-18

DECLIP_STFT = STFT(0.064, 0.032, "sine")
DECLIP_ROUNDS = 30
LEAST_FLAT_SAMPLES = 10


def sounding_frames(power: Tensor) -> Tensor:
    """1 for the frames of a `(..., channel, freq, frame)` power that are not silent, else 0."""
    energy = power.detach().sum((-3, -2), keepdim=True)
    return (energy > 1e-10 * energy.amax(-1, keepdim=True)).to(power.dtype)


def mean_over(values: Tensor, frames: Tensor) -> Tensor:
    """The mean along the last axis over the frames marked 1."""
    return (values * frames).sum(-1, keepdim=True) / frames.sum(-1, keepdim=True).clamp(min=1)


def over_channels(density: Tensor) -> Tensor:
    """The `(..., 1, freq, frame)` mean. It lies frame by frame in memory, as spectra do."""
    if density.shape[-3] == 1:
        return density.mT.contiguous().mT
    return density.mT.mean(-3, keepdim=True).mT


def peak_scale(audio: Tensor) -> Tensor:
    """Each item's peak, or 1 for silence. Dividing by it keeps powers within float32's range."""
    peak = audio.detach().abs().amax((-2, -1), keepdim=True)
    return torch.where(peak > 0, peak, 1)


def sounding_samples(audio: Tensor) -> Tensor:
    """0 within runs of 32 or more zeros and in any at the end, and 1 elsewhere."""
    if can_look(audio):
        # Any such run holds the last sample, or two of every sixteenth in a row.
        probes = audio[..., ::16] == 0
        if audio[..., -1:].all() and not (probes[..., 1:] & probes[..., :-1]).any():
            return audio.new_ones(()).expand(audio.shape)
    muted = audio == 0
    for shift in (1, 2, 4, 8, 16):
        muted = muted & pad(muted, (0, shift), value=True)[..., shift:]
    for shift in (1, 2, 4, 8, 16):
        muted = muted | pad(muted, (shift, 0))[..., :-shift]
    return (~muted).to(audio.dtype)


def remove_offset(audio: Tensor, sounding: Tensor | None = None) -> Tensor:
    """Subtract each channel's DC offset from its sounding samples; muted stretches stay zero."""
    sounding = sounding_samples(audio) if sounding is None else sounding
    return torch.addcmul(audio, mean_over(audio, sounding), sounding, value=-1)


def mean_square(audio: Tensor, lengths: Lengths = None) -> Tensor:
    """Of each `(..., channel, time)` item, keeping both axes."""
    return mean_within(audio.square(), lengths).mean(-2, keepdim=True)


def rms(audio: Tensor, lengths: Lengths = None) -> Tensor:
    """The root mean square of each `(..., channel, time)` item, keeping both axes."""
    return (mean_square(audio, lengths) + TINY**2).sqrt()


def match_level(audio: Tensor, reference: Tensor) -> Tensor:
    """`audio` with the RMS of `reference`, by one gain for all channels.

    Example:
        >>> match_level(torch.ones(1, 2), torch.full((1, 2), 0.5))
        tensor([[0.5000, 0.5000]])
    """
    scale = peak_scale(reference)
    return audio * (rms(reference / scale) / (rms(audio / scale) + 1e-9))


def avoid_clipping(audio: Tensor, ceiling: float = 0.999) -> Tensor:
    """Lower each item whose peak is above `ceiling`.

    Example:
        >>> avoid_clipping(torch.tensor([[1.0, -2.0]]), ceiling=1.0)
        tensor([[ 0.5000, -1.0000]])
    """
    return audio * (ceiling / audio.abs().amax((-2, -1), keepdim=True).clamp(min=ceiling))


def clipped_samples(audio: Tensor) -> Tensor:
    """1 at a channel's ceiling and -1 at its floor, in channels that lie flat against them."""
    top, bottom = audio.amax(-1, keepdim=True), audio.amin(-1, keepdim=True)
    # A sine also dwells near its peak, but does not repeat the very same value.
    side = ((audio == top) & (top > 0)).char() - ((audio == bottom) & (bottom < 0)).char()
    flat = (side[..., 1:] * side[..., :-1] > 0).sum(-1, keepdim=True)
    return side * (flat >= LEAST_FLAT_SAMPLES)


def repeats_a_peak(audio: Tensor) -> bool:
    """Whether any channel has its highest or lowest value twice in a row."""
    before = audio.roll(1, -1)
    at_top = audio.minimum(before).amax(-1) == audio.amax(-1)
    return bool((at_top | (audio.maximum(before).amin(-1) == audio.amin(-1))).any())


def restore_peaks(audio: Tensor, side: Tensor, rate: int) -> Tensor:
    """The sparsest spectrogram that agrees with the sound samples and exceeds the clipped ones."""
    estimate = ahead = audio
    level = mean_over(audio.square(), sounding_samples(audio))[..., None] * DECLIP_STFT.frame * rate
    for step in range(DECLIP_ROUNDS):
        spectrum = DECLIP_STFT(ahead, rate)
        threshold = 3 * level * 10 ** (-3 * step / DECLIP_ROUNDS)
        kept = spectrum * (1 - threshold / (power(spectrum) + 1e-3 * threshold)).clamp(min=0)
        excess = (DECLIP_STFT.inverse(kept, rate, audio.shape[-1]) - audio) * side
        previous, estimate = estimate, audio + excess.clamp(min=0) * side
        ahead = estimate + 0.85 * (estimate - previous)
    return estimate


def declip(audio: Tensor, rate: int) -> Tensor:
    """With its clipped peaks restored, whose error an inverse would spread over a whole second."""
    if audio.is_cpu and not repeats_a_peak(audio.detach()):  # a GPU would wait twice
        return audio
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
