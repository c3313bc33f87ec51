"""Response estimation that keeps the phase. Batched, differentiable, and free of judgement."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.acoustics.excitation import plateau
from ddsp_dereverb.dsp.checks import Described
from ddsp_dereverb.dsp.convolution import fast_size, long_irfft, long_rfft
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import at_least_single, bin_frequencies, power, waveform
from ddsp_dereverb.dsp.sweeps import fade

# Kept before the direct sound, since a band-limited pulse rings before its peak.
LEAD_SECONDS = 0.02


def deconvolve(recorded: Tensor, played: Tensor, rate: int, floor: float = 1e-3) -> Tensor:
    """Y X* / (|X|² + floor), with the floor relative to the sweep's level within its band.

    Zero latency falls on index `played.shape[-1]`. Negative latency and the loudspeaker's
    harmonic distortion come before it.
    """
    length = recorded.shape[-1] + played.shape[-1]
    size = fast_size(length)
    sent = long_rfft(at_least_single(played), size)
    density = power(sent)
    least = floor * plateau(density, bin_frequencies(size, rate, density)) + TINY
    heard = long_rfft(pad(at_least_single(recorded), (played.shape[-1], 0)), size)
    return long_irfft(heard * sent.conj() / (density + least), size)[..., :length]


def direct_index(pulses: Tensor, rate: int) -> Tensor:
    """Where the direct sound of `(..., channel, time)` peaks, shaped `(..., 1)`.

    A reflection can be the strongest arrival, so this is the first within 10 dB of that.
    """
    energy = pulses.detach().square().sum(-2, keepdim=True)
    peak, strongest = energy.max(-1)
    index = torch.arange(energy.shape[-1], device=energy.device)
    near = index >= strongest[..., None] - round(0.1 * rate)
    first = ((energy >= 0.1 * peak[..., None]) & near).byte().argmax(-1)
    return first + cut(energy, first, max(round(0.0005 * rate), 2)).argmax(-1)


def around_direct(pulses: Tensor, direct: Tensor, rate: int, seconds: float) -> Tensor:
    """`LEAD_SECONDS` before the direct sound and `seconds` after it."""
    lead = round(LEAD_SECONDS * rate)
    start = (direct - lead).expand(pulses.shape[:-1])
    return fade(cut(pulses, start, lead + round(seconds * rate)), lead // 2, 0)


class ComplexResponse(Described):
    """The response behind a recording of one sweep, from 20 ms before its direct sound.

    H = Y X* / (|X|² + floor P), for the recording Y and the sweep X, whose power within its band is
    P: Ciba's equation 4 with the phase kept. The signals and the response are
    `(..., channel, time)`, and the response lasts `seconds` past its direct sound.

    Example:
        >>> played = torch.randn(1, 8000)
        >>> recorded = pad(played, (100, 400)) + 0.25 * pad(played, (500, 0))
        >>> ComplexResponse(seconds=0.1)(recorded, played, 8000)[0].topk(2).indices.tolist()
        [160, 560]
    """

    units: ClassVar = {"seconds": "s", "floor": ""}

    def __init__(self, seconds: float = 1.5, floor: float = 1e-3) -> None:
        super().__init__()
        self.seconds, self.floor = seconds, floor

    def forward(self, recorded: Tensor, played: Tensor, rate: int) -> Tensor:
        pulses = deconvolve(waveform(recorded, 2), waveform(played), rate, self.floor)
        return around_direct(pulses, direct_index(pulses, rate), rate, self.seconds)
