"""The response between a dry and a reverberant signal, and a response's decay time."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.decay import backward_sum, decibels, fit_line
from ddsp_dereverb.acoustics.parameters import analyze_response
from ddsp_dereverb.dsp.bands import band_filter
from ddsp_dereverb.dsp.convolution import fit_length
from ddsp_dereverb.dsp.lengths import Lengths, within
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.networks.decay_time import OCTAVES_HZ

RATE = 8000
FRAME_SECONDS, HOP_SECONDS = 8.0, 0.5


def identify(
    dry: Tensor, heard: Tensor, lead: float, seconds: float, lengths: Lengths = None
) -> Tensor:
    """The `seconds` of response between two `(..., time)` signals, from `lead` seconds before zero.

    It is a least-squares fit in each bin of long rectangular frames; Pérez-López's equation 14.
    """
    size, step = round(FRAME_SECONDS * RATE), round(HOP_SECONDS * RATE)
    heard = pad(heard, (round(lead * RATE), -round(lead * RATE)))
    whole_frames = None if lengths is None else (lengths - size).clamp(min=0) // step + 1

    def spectra(sound: Tensor) -> Tensor:
        sound = within(fit_length(sound, heard.shape[-1]), lengths)
        frames = fit_length(sound, max(sound.shape[-1], size)).unfold(-1, size, step)
        return torch.fft.rfft(within(frames.mT, whole_frames).mT)

    source, sink = spectra(dry), spectra(heard)
    density = power(source).sum(-2)
    floor = 1e-6 * density.mean(-1, keepdim=True) + TINY
    transfer = (source.conj_physical() * sink).sum(-2) / (density + floor)
    return torch.fft.irfft(transfer, size)[..., : round(seconds * RATE)]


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


def identified_t60(dry: Tensor, heard: Tensor, early: float, lengths: Lengths) -> Tensor:
    """T10 per octave of the first channels' response. The dry signal may lag by `early` seconds."""
    response = identify(dry[..., 0, :], heard[..., 0, :], early, 1.0 + early, lengths)
    top = band_filter(response, RATE, [3150], 3)  # the last octave ends at 3.55 kHz
    bands = torch.cat([band_filter(response, RATE, OCTAVES_HZ[:-1]), top], -2)
    first, _, _, last = (part.square().mean(-1) for part in bands.tensor_split(4, -1))
    # An unrelated signal identifies noise, which seems to decay only where it is cut off.
    return plain_decay_time(bands, RATE, 10).masked_fill(first < 4 * last, math.nan)


def refined(octaves: Tensor, reference: Tensor, dry: Tensor, heard: Tensor, own: Lengths) -> Tensor:
    """The network's estimates, replaced by T10 of the identified response where that is sound.

    Identification is the more exact of the two, but reads far too high once prediction fails: in
    long or noisy rooms, or with channels that are copies. Lundeby's range and the network tell.
    """
    found = analyze_response(identify(dry, reference, 0.01, 2.0, own), RATE, rough=True)
    columns = [found.bands_hz.index(hz) for hz in OCTAVES_HZ[:-1]]
    t10, t20, span = (found.values[key][:, 0, columns] for key in ("t10", "t20", "decay_range"))
    shared = heard @ reference.mT / (reference @ reference.mT + TINY)
    own = heard - shared * reference
    distinct = own.square().sum((1, 2)) > 1e-4 * heard.square().sum((1, 2))
    guess = octaves[:, :-1]
    # The network estimates T20, which is longer than T10 where the decay curve sags.
    agrees = ((torch.stack([t10, t20]).detach() / guess).log().abs() < math.log(1.5)).any(0)
    sound = agrees & (span >= 35) & t10.isfinite() & distinct[:, None]
    return torch.cat([torch.where(sound, t10, guess), octaves[:, -1:]], 1)
