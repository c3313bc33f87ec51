"""Levels that ignore digital silence, so that padding and muted stretches change nothing."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import can_look
from ddsp_dereverb.dsp.lengths import Lengths, mean_within

# Small enough to be far below any audio, large enough that its square is a normal float32.
TINY = 1e-18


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
