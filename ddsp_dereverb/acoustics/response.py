"""From a real recording of a sweep to a room's response, or to the reason why there is none."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.complex_response import around_direct, deconvolve, direct_index
from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.acoustics.excitation import Excitation, describe_excitation, swept_band
from ddsp_dereverb.dsp.convolution import convolve, correlate, fast_size
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.declip import clipped_samples
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.dsp.stft import STFT, at_least_single, bin_frequencies, power
from ddsp_dereverb.dsp.sweeps import fade
from ddsp_dereverb.errors import InputError

LONGEST_RESPONSE_SECONDS = 10.0
# Low notes come first in a sweep, so they have rung this long even if the recorder stopped early.
LEAST_RESPONSE_SECONDS = 2.5
PART_MISSED = "part of the sweep was not recorded; start the recorder sooner and stop it later"


@dataclass(frozen=True)
class Measurement:
    """A `(channel, time)` response with its noise floor, from 20 ms before the direct sound.

    `latency` is the sample of the recording at which the sweep began, and `tail` the seconds that
    were recorded after it ended.
    """

    response: Tensor
    rate: int
    band_hz: tuple[float, float]
    latency: int = 0
    tail: float = math.inf
    warnings: tuple[str, ...] = ()


def prepare(recorded: Tensor) -> Tensor:
    recorded = torch.atleast_2d(at_least_single(recorded))
    if recorded.ndim != 2:
        raise InputError("the recording is a batch; give one, shaped (channel, time)")
    if not recorded.isfinite().all():
        raise InputError("the recording holds NaN or infinite samples; export it again")
    if recorded.numel() == 0 or not recorded.diff().any():
        raise InputError("the recording is silent; check the microphone and record it again")
    return recorded / peak_scale(recorded)


def without_offset(recorded: Tensor) -> Tensor:
    """By the median, since a sweep that starts abruptly has a mean of its own."""
    return recorded - recorded.detach().median(-1, keepdim=True).values


def clipping_warnings(recorded: Tensor) -> tuple[str, ...]:
    # Filters and codecs round the flat tops off, but the samples still crowd under the ceiling.
    level = recorded.detach().abs()
    ceiling = level.kthvalue(math.ceil(0.999 * level.shape[-1]), keepdim=True).values
    top, upper = ((level > share * ceiling).sum(-1) for share in (0.7, 0.5))
    crowded = (top > 0.05 * level.shape[-1]) & (top > 0.55 * upper)
    if not (crowded.any() or clipped_samples(recorded).any()):
        return ()
    return (
        "the recording seems clipped; lower the volume or the gain by 6 dB and record it again",
    )


def arrives_at_once(pulses: Tensor, rate: int, band_hz: tuple[float, float]) -> bool:
    """Whether all bands begin together. Any other sound than the sweep stays smeared in time."""
    transform = STFT(0.016, 0.004)
    density, hz = power(transform(pulses, rate)).sum(0), transform.frequencies(rate, pulses)
    low, high = max(band_hz[0], 200), min(band_hz[1], 10_000)
    edges = (low * (high / low) ** torch.linspace(0, 1, 11)).to(hz)[:, None]
    envelopes = ((hz >= edges[:-1]) & (hz < edges[1:])).to(density) @ density
    peak = envelopes.amax(-1, keepdim=True)
    stands_out = peak[:, 0] > 20 * envelopes.median(-1).values
    onsets = (envelopes > 0.15 * peak).byte().argmax(-1)[stands_out]
    if len(onsets) < 3:
        return False
    together = ((onsets[:, None] - onsets).abs() <= 3).sum(-1).max()
    return bool(together >= max(0.6 * len(onsets), 3))


def in_band(pulses: Tensor, rate: int, band_hz: tuple[float, float]) -> Tensor:
    size = fast_size(pulses.shape[-1])
    weight = band_weight(bin_frequencies(size, rate, pulses), max(band_hz[0], 100), band_hz[1])
    return torch.fft.irfft(torch.fft.rfft(pulses, size) * weight, size)[..., : pulses.shape[-1]]


def delayed_to_match(response: Tensor, reference: Tensor) -> Tensor:
    """Shift by a fraction of a sample, since two devices' clocks drift between periods."""
    length = response.shape[-1]
    size = fast_size(length + 64)
    spectrum = torch.fft.rfft(response, size)
    cross = (spectrum * torch.fft.rfft(reference, size).conj()).sum(0).detach()
    lag = (int(torch.fft.irfft(cross, 16 * size).argmax()) / 16 + size / 2) % size - size / 2
    turn = torch.exp(2j * math.pi * lag * bin_frequencies(size, 1, response))
    return torch.fft.irfft(spectrum * turn, size)[..., :length]


def undisturbed_seconds(response: Tensor, rate: int) -> float:
    """How long a response decays or lies level before another sound, such as talk, sets in."""
    energy = response.square().sum(0)
    step = rate // 5
    energy = energy[: len(energy) // step * step].reshape(-1, step).sum(-1)
    rises = (energy > 4 * energy.cummin(0).values)[6:].nonzero()
    return (5 + int(rises[0])) * step / rate if len(rises) else math.inf


def extract(
    pulses: Tensor, rate: int, sent: Excitation, recorded: Tensor, name: str
) -> Measurement:
    """Find the response in a deconvolved recording, and average it over the periods."""
    clear, spacing = in_band(pulses.detach(), rate, sent.band_hz), sent.spacing
    direct = int(direct_index(clear, rate))
    reach = min(spacing // 2, 4 * rate) if sent.periods > 1 else 4 * rate
    if not arrives_at_once(clear[:, max(direct - reach, 0) : direct + reach], rate, sent.band_hz):
        raise InputError(
            f"the recording is not of this {name}, or is drowned in noise; "
            "give the matching file, or record the sweep again, louder"
        )
    arrivals = [direct]
    if sent.periods > 1:
        pulse = cut(clear, torch.full((len(clear),), direct, device=clear.device), rate // 20)
        likeness = correlate(clear, pulse).sum(0)[pulse.shape[-1] - 1 :]
        arrivals, slack = [], rate // 100
        for expected in range(direct % spacing, len(likeness), spacing):
            start = max(expected - slack, 0)
            score, offset = likeness[start : expected + slack].max(0)
            # Periods that the recording caught only in part would dilute the mean.
            if score > 0.7 * likeness[direct]:
                arrivals.append(start + int(offset))
    latency, tail = arrivals[0] - len(sent.sweep), (recorded.shape[-1] - arrivals[-1]) / rate
    band_hz, warnings = sent.band_hz, clipping_warnings(recorded)
    seconds = min(max(tail, LEAST_RESPONSE_SECONDS), LONGEST_RESPONSE_SECONDS)
    if sent.periods > 1:
        seconds = min(seconds, 0.9 * spacing / rate)
    else:
        heard = sent.sweep.detach()[max(-latency, 0) : recorded.shape[-1] - latency]
        if len(heard) < len(sent.sweep):
            low, high = swept_band(fade(heard, rate // 100, rate // 100), rate)
            band_hz = max(low, band_hz[0]), min(high, band_hz[1])
        if band_hz[0] > max(1.2 * sent.band_hz[0], 80) or band_hz[1] < sent.band_hz[1] / 1.2:
            warnings += (PART_MISSED,)
        # Past the end of the recording there is no noise, which would pass for a deep decay.
        middle = in_band(sent.sweep.detach(), rate, (1000, 1400)).abs().argmax()
        seconds = min(seconds, max(tail + (len(sent.sweep) - int(middle)) / rate, 1.0))
        seconds = min(seconds, undisturbed_seconds(clear[:, direct:], rate))
    first, *later = (
        around_direct(pulses, torch.tensor([at], device=pulses.device), rate, seconds)
        for at in arrivals
    )
    response = torch.stack([first, *(delayed_to_match(each, first) for each in later)]).mean(0)
    return Measurement(response, rate, band_hz, latency, tail, warnings)


def response_from_sweep(recorded: Tensor, played: Tensor, rate: int) -> Measurement:
    """From a `(channel, time)` recording of any sweep, of one period or many, at any latency."""
    recorded = prepare(recorded)
    sent = describe_excitation(played.to(recorded), rate)
    pulses = deconvolve(without_offset(recorded), sent.sweep, rate)
    return extract(pulses, rate, sent, recorded, "sweep")


def response_from_inverse(recorded: Tensor, inverse: Tensor, rate: int) -> Measurement:
    """From a recording and the filter that turns its sweep into a pulse."""
    recorded = prepare(recorded)
    sent = describe_excitation(inverse.to(recorded), rate)
    pulses = convolve(without_offset(recorded), sent.sweep)
    return extract(
        pulses, rate, sent._replace(sweep=sent.sweep.flip(0)), recorded, "inverse filter's sweep"
    )


def response_as_given(response: Tensor, rate: int) -> Measurement:
    """From a response that another tool measured."""
    response = prepare(response)
    direct = direct_index(response, rate)
    seconds = min((response.shape[-1] - int(direct)) / rate, LONGEST_RESPONSE_SECONDS)
    kept = around_direct(response, direct, rate, max(seconds, 0.1))
    energy = kept.square().sum(0)
    early, late = energy.tensor_split([len(energy) // 2])
    if energy.sum() < 0.9 * response.square().sum() or late.sum() > 0.25 * early.sum():
        raise InputError(
            "this is not an impulse response, which starts at once and decays; "
            "for the recording of a sweep, use --sweep"
        )
    return Measurement(kept, rate, (10.0, rate / 2))
