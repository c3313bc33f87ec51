"""The response between a dry and a reverberant signal, and a response's decay time."""

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.decay import backward_sum, decibels, fit_line
from ddsp_dereverb.dsp.convolution import fit_length
from ddsp_dereverb.dsp.lengths import (
    Lengths,
    within,
)
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import power


def identify(
    dry: Tensor,
    heard: Tensor,
    rate: int,
    frame: float = 8.0,
    hop: float = 0.5,
    length: float = 1.0,
    lengths: Lengths = None,
) -> Tensor:
    """A least-squares fit in each bin of long rectangular frames; Pérez-López's equation 14."""
    size, step = round(frame * rate), round(hop * rate)
    whole_frames = None if lengths is None else (lengths - size).clamp(min=0) // step + 1

    def spectra(sound: Tensor) -> Tensor:
        sound = within(fit_length(sound, heard.shape[-1]), lengths)
        frames = fit_length(sound, max(sound.shape[-1], size)).unfold(-1, size, step)
        return torch.fft.rfft(within(frames.mT, whole_frames).mT)

    source, sink = spectra(dry), spectra(heard)
    density = power(source).sum(-2)
    floor = 1e-6 * density.mean(-1, keepdim=True) + TINY
    transfer = (source.conj_physical() * sink).sum(-2) / (density + floor)
    return torch.fft.irfft(transfer, size)[..., : round(length * rate)]


def plain_decay_time(response: Tensor, rate: int, depth_db: float) -> Tensor:
    """T60 from the Schroeder curve between -5 dB and `depth_db` lower, with no noise handling."""
    step = max(rate // 1000, 1)
    energy = fit_length(response, response.shape[-1] // step * step).square()
    remaining = backward_sum(energy.unflatten(-1, (-1, step)).sum(-1))
    level = decibels(remaining / (remaining[..., :1] + TINY))
    start, stop = ((level > limit).sum(-1) for limit in (-5, -5 - depth_db))
    line = fit_line(level, start, stop)
    seconds = -60 * step / rate / line.slope.clamp(max=-1e-6)
    return seconds.masked_fill((stop - start < 2) | (line.slope >= -1e-6), torch.nan)
