"""A played sweep, and the response that deconvolving by it gives, with its phase."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.dsp.checks import Described, at_least_single
from ddsp_dereverb.dsp.convolution import correlate, fast_size, long_irfft, long_rfft
from ddsp_dereverb.dsp.curves import smooth_over_octaves
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import bin_frequencies, power, waveform
from ddsp_dereverb.dsp.sweeps import fade
from ddsp_dereverb.errors import InputError

SHORTEST_SECONDS = 0.1

# Kept before the direct sound, since a band-limited pulse rings before its peak.
LEAD_SECONDS = 0.02


class Excitation(NamedTuple):
    """`signal` is `periods` repeats, `spacing` samples apart, of `sweep`."""

    signal: Tensor
    sweep: Tensor
    spacing: int
    periods: int
    band_hz: tuple[float, float]
    rate: int
    name: str = "sweep"  # for messages

    def tone_at(self, sample: int) -> float:
        """The frequency in hertz that the sweep has reached."""
        sample, reach = min(max(sample, 0), len(self.sweep) - 1), self.rate // 50
        part = self.sweep[max(sample - reach, 0) : sample + reach].detach()
        return max(float(power(torch.fft.rfft(part, self.rate)).argmax()), 1.0)

    def passing_seconds(self, hz: Tensor) -> Tensor:
        """When the sweep passes each of these frequencies: its group delay, on the CPU."""
        size, sweep = fast_size(len(self.sweep)), self.sweep.detach().cpu()
        plain, timed = (long_rfft(x, size) for x in (sweep, sweep * torch.arange(len(sweep))))
        moment = smooth_over_octaves((timed * plain.conj()).real, 1 / 6)
        delay = moment / (smooth_over_octaves(power(plain), 1 / 6) + TINY)
        bins = (hz * size / self.rate).long().clamp(max=size // 2)
        return delay[bins].clamp(0, len(sweep)) / self.rate


def plateau(density: Tensor, hz: Tensor) -> Tensor:
    """The power law that a sweep's spectrum follows within its band, continued beyond it.

    That is 1/f for an exponential sweep, level for a linear one, and f for an inverse filter.
    """
    laws = torch.stack([hz.clamp(min=10) ** slope for slope in (-1, 0, 1)])
    levelled = smooth_over_octaves(density, 1 / 6, least_bins=4)[..., None, :] / laws
    top = (levelled * (hz >= 15)).amax(-1, keepdim=True)
    octaves = ((levelled > top / 3) / hz.clamp(min=20)).sum(-1, keepdim=True)
    return (top * laws).take_along_dim(octaves.argmax(-2, keepdim=True), -2)[..., 0, :]


def swept_band(sweep: Tensor, rate: int) -> tuple[float, float]:
    size = fast_size(max(len(sweep), rate))
    density, hz = power(long_rfft(sweep, size)), bin_frequencies(size, rate, sweep)
    reached = hz[smooth_over_octaves(density, 1 / 48) > 0.1 * plateau(density, hz)]
    return max(float(reached[0]), 10.0), float(reached[-1])


def sounding_part(audio: Tensor) -> Tensor:
    loud = (audio.abs() > 2e-4 * audio.abs().max()).nonzero()
    return audio[int(loud[0]) : int(loud[-1]) + 1]


def find_period(signal: Tensor, rate: int) -> int:
    """The lag at which the signal repeats, or its length if it does not."""
    likeness = correlate(signal, signal)[len(signal) - 1 :]
    least = min(round(SHORTEST_SECONDS * rate), len(signal) - 1)
    peak, lag = likeness[least:].max(0)
    # Two periods share half of their energy, and more periods share more.
    return least + int(lag) if peak > 0.4 * likeness[0] else len(signal)


def describe_excitation(played: Tensor, rate: int) -> Excitation:
    """Of `(channel, time)` or `(time,)` audio that is not silent. The loudest channel counts."""
    played = torch.atleast_2d(played)
    played = played[played.detach().square().sum(-1).argmax()]
    signal = sounding_part(played / played.detach().abs().max())
    if len(signal) < SHORTEST_SECONDS * rate:
        remedy = "for an impulse response, use `Room.from_response`"
        raise InputError("short_sweep", "the sweep is shorter than 0.1 s", remedy)
    spacing = find_period(signal.detach(), rate)
    sweep = sounding_part(signal[:spacing])
    periods = round((len(signal) - len(sweep)) / spacing) + 1
    band = swept_band(sweep.detach(), rate)
    if band[1] < 2 * band[0] or band[1] < 400:
        cause = f"the sweep covers only {band[0]:.0f} to {band[1]:.0f} Hz"
        remedy = "give the file that was played, or make one with `ExponentialSweep`"
        raise InputError("narrow_sweep", cause, remedy)
    return Excitation(signal, sweep, spacing, periods, band, rate)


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
