"""From a real recording of a sweep to a room's response, or to the reason why there is none."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.clipping import CLIPPED, SLIGHTLY_CLIPPED
from ddsp_dereverb.acoustics.complex_response import around_direct, deconvolve, direct_index
from ddsp_dereverb.acoustics.coverage import Rung, passing_seconds, rung_seconds
from ddsp_dereverb.acoustics.distortion import (
    HARD_SQUASH,
    MUCH_DISTORTION,
    Distortion,
    measure_distortion,
)
from ddsp_dereverb.acoustics.dropouts import click, dropout, find_jump, splices_within, tone_at
from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.acoustics.excitation import Excitation, describe_excitation
from ddsp_dereverb.acoustics.kinds import (
    LONGEST_RESPONSE_SECONDS,
    Kind,
    from_direct_sound,
    identify_sound,
    no_response,
)
from ddsp_dereverb.acoustics.microphones import WIRE_DB, microphones, room_share_db
from ddsp_dereverb.acoustics.mismatch import (
    arrives_at_once,
    check_order,
    check_played,
    heard_band,
    holds_sweep,
    sounding_span,
    why_not_the_sweep,
)
from ddsp_dereverb.acoustics.strays import (
    Stray,
    more_sweeps,
    other_pulses,
    other_sound,
    without_strays,
)
from ddsp_dereverb.dsp.convolution import convolve, correlate, fast_size
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.dsp.stft import at_least_single, bin_frequencies
from ddsp_dereverb.errors import InputError, Message

# Low notes come first in a sweep, so they have rung this long even if the recorder stopped early.
LEAST_RESPONSE_SECONDS = 2.5
NO_ROOM = Message(
    "no_room",
    "the recording holds the sweep with no room, as a loopback does",
    "check that the microphone was recorded",
)


@dataclass(frozen=True)
class Measurement:
    """A `(channel, time)` response with its noise floor, from 20 ms before the direct sound.

    `latency` is the sample of the recording at which the sweep began, and `tail` the seconds that
    were recorded after it ended. `channels` are the recording's that it holds.
    `spill_db` bounds the energy that distortion adds to the tail of the 1 kHz octave.
    `still_ringing` says that the recording ended before that octave had sunk into the noise,
    and `rung` how long each band was heard.
    """

    response: Tensor
    rate: int
    band_hz: tuple[float, float]
    channels: list[int]
    warnings: tuple[Message, ...]
    latency: int = 0
    tail: float = math.inf
    spill_db: float = -math.inf
    still_ringing: bool = False
    rung: Rung = ()


def prepare(recorded: Tensor) -> Tensor:
    recorded = torch.atleast_2d(at_least_single(recorded))
    if recorded.ndim != 2:
        remedy = "give one, shaped (channel, time)"
        raise InputError(Message("bad_shape", "the recording is a batch", remedy))
    if not recorded.isfinite().all():
        cause = "the recording holds NaN or infinite samples"
        raise InputError(Message("not_finite", cause, "export it again"))
    if recorded.numel() == 0 or not recorded.diff().any():
        remedy = "check the microphone and record it again"
        raise InputError(Message("silent", "the recording is silent", remedy))
    return recorded / peak_scale(recorded)


def without_offset(recorded: Tensor) -> Tensor:
    """By the median, since a sweep that starts abruptly has a mean of its own."""
    return recorded - recorded.detach().median(-1, keepdim=True).values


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


def period_arrivals(clear: Tensor, direct: int, spacing: int, rate: int) -> list[int]:
    """Where each period's pulse lies in a deconvolved recording, given the strongest."""
    pulse = cut(clear, torch.full((len(clear),), direct, device=clear.device), rate // 20)
    likeness = correlate(clear, pulse).sum(0)[pulse.shape[-1] - 1 :]
    arrivals, slack = [], rate // 100
    for expected in range(direct % spacing, len(likeness), spacing):
        start = max(expected - slack, 0)
        score, offset = likeness[start : expected + slack].max(0)
        # Periods that the recording caught only in part would dilute the mean.
        if score > 0.7 * likeness[direct]:
            arrivals.append(start + int(offset))
    return arrivals


def rings_on(clear: Tensor, rate: int, direct: int, seconds: float) -> bool:
    """Whether the 1 kHz octave, `seconds` after `direct`, is above the noise that precedes it."""
    end = direct + round(max(seconds, 0.05) * rate)
    start, step = max(direct - rate // 3, 0), rate // 50
    energy = in_band(clear[:, start:end], rate, (700, 1400)).square().sum(0)
    before, after = energy.tensor_split([direct - start])
    if min(len(before), len(after)) < 2 * step:
        return False
    noise = before.unfold(0, step, step).mean(-1).median()
    return bool(after[-max(len(after) // 5, step) :].mean() > 3 * noise)


def mean_response(
    pulses: Tensor, rate: int, sent: Excitation, arrivals: list[int], seconds: float, ends: int
) -> tuple[Tensor, list[Stray]]:
    """Over the periods, and the other sounds in them, timed from the start of the recording."""
    responses: list[Tensor] = []
    strays = []
    for at in arrivals:
        own = around_direct(pulses, torch.tensor([at], device=pulses.device), rate, seconds)
        start = (at - len(sent.sweep)) / rate
        own, stray = without_strays(own, rate, sent, ends / rate - start)
        responses.append(delayed_to_match(own, responses[0]) if responses else own)
        if stray:
            strays.append(Stray(start + stray.start, start + stray.stop, stray.clear))
    return torch.stack(responses).mean(0), strays


def check_arrivals(
    pulses: Tensor,
    clear: Tensor,
    loudest: Tensor,
    rate: int,
    sent: Excitation,
    name: str,
    direct: int,
    distortion: Distortion,
) -> tuple[list[int], list[int], list[float]]:
    """The samples at which the periods and any other sweeps arrive, and the seconds of splices.

    A recording is refused if its bands do not arrive together.
    """
    length, squashed = len(sent.sweep), distortion.squash > HARD_SQUASH
    # Strong harmonics are as loud as another loudspeaker, and arrive ahead of their band.
    others = [] if squashed else other_pulses(clear, rate, direct, length)
    reach = min([4 * rate, *(abs(at - direct) // 2 for at in others)])
    reach = min(sent.spacing // 2, reach) if sent.periods > 1 else reach

    def check_timing(arrival: int, suspect_hz: float | None = None) -> None:
        near = pulses[:, max(arrival - reach, 0) : arrival + reach]
        near = near / peak_scale(near)
        # Beyond the band that was heard there is only the click of the cut, like a dropout's.
        band, cuts = heard_band(loudest, sent, rate, arrival - length)
        inside = (band[0] * 1.2, band[1] / 1.2) if cuts else band
        if not squashed and (jump := find_jump(near, rate, inside, suspect_hz)):
            # The bands of any other sound arrive apart as well.
            if not holds_sweep(loudest, sent, rate):
                raise InputError(why_not_the_sweep(loudest, rate, sent, name))
            raise InputError(dropout(jump, near, rate))

    check_timing(direct)
    arrivals = period_arrivals(clear, direct, sent.spacing, rate) if sent.periods > 1 else [direct]
    band_hz, _ = heard_band(loudest, sent, rate, direct - length)
    at_once = arrives_at_once(clear[:, max(direct - reach, 0) : direct + reach], rate, band_hz)
    # A period that the recording caught only in part is no other sweep.
    whole = (at for at in others if length <= at <= len(loudest))
    others = [at for at in whole if min(abs(at - own) for own in arrivals) > rate // 4]
    if not at_once or (others and not holds_sweep(loudest, sent, rate)):
        raise InputError(why_not_the_sweep(loudest, rate, sent, name))
    starts = [arrival - length for arrival in arrivals]
    # Clipping breaks the waveform as well.
    splices = [] if CLIPPED in distortion.warnings else splices_within(loudest, rate, sent, starts)
    for seconds in splices[:3]:
        start = max([starts[0], *(at for at in starts if at <= seconds * rate)])
        check_timing(start + length, tone_at(sent.sweep, round(seconds * rate) - start, rate))
    for arrival in arrivals:
        if abs(arrival - direct) > reach:
            check_timing(arrival)
    return arrivals, others, splices


def extract(
    pulses: Tensor, rate: int, sent: Excitation, recorded: Tensor, name: str, distinct: bool
) -> Measurement:
    """Find the response in a deconvolved recording, and average it over the periods."""
    kept, loopbacks = microphones(recorded, pulses, rate, sent.band_hz, distinct)
    scale = peak_scale(recorded[kept])
    pulses, recorded = pulses[kept] / scale, recorded[kept] / scale
    clear, sweep = in_band(pulses.detach(), rate, sent.band_hz), sent.sweep.detach()
    direct = int(direct_index(clear, rate))
    loudest = without_offset(recorded.detach()[clear.square().sum(-1).argmax()])
    band_hz, missed = heard_band(loudest, sent, rate, direct - len(sweep))
    distortion = measure_distortion(recorded.detach(), loudest, sent, rate, direct)
    bare = room_share_db(clear, rate, sent.band_hz).max() < WIRE_DB - 12
    levels = (NO_ROOM,) if bare and distortion.harmonics < MUCH_DISTORTION else distortion.warnings
    arrivals, others, splices = check_arrivals(
        pulses.detach(), clear, loudest, rate, sent, name, direct, distortion
    )
    latency, tail = arrivals[0] - len(sweep), (recorded.shape[-1] - arrivals[-1]) / rate
    warnings = levels + missed
    if others:
        warnings += (more_sweeps(latency / rate, [(at - len(sweep)) / rate for at in others]),)
    if splices and SLIGHTLY_CLIPPED not in levels:
        warnings += (click(splices[0]),)

    undisturbed = min([math.inf, *((at - direct) / rate - 0.1 for at in others if at > direct)])
    seconds = min(max(tail, LEAST_RESPONSE_SECONDS), LONGEST_RESPONSE_SECONDS, undisturbed)
    ringing = False
    if sent.periods > 1:
        seconds = min(seconds, 0.9 * sent.spacing / rate)
    else:
        # Past the end of the recording there is no noise, which would pass for a deep decay.
        heard = tail + len(sweep) / rate - float(passing_seconds(sweep, rate, torch.tensor(1200)))
        ringing = not missed and heard < undisturbed and rings_on(clear, rate, direct, heard)
        seconds = min(seconds, max(heard, 1.0))
    begins, ends = sounding_span(loudest)
    # Digital silence after the sweep is a gate's or a simulation's, and no end of the recording.
    ends = ends if ends < arrivals[0] else len(loudest)
    sent = sent._replace(band_hz=band_hz)
    response, strays = mean_response(pulses, rate, sent, arrivals, seconds, ends)
    rung = rung_seconds(sweep, rate, begins - latency if missed else 0, ends - latency)

    # Distortion rises out of the decay too, and so do a falling sweep's harmonics.
    falls = tone_at(sweep, 0, rate) > tone_at(sweep, len(sweep), rate)
    if strays and not (levels or (falls and distortion.harmonics)):
        for stray in strays:
            rung = tuple(map(min, rung, stray.clear.tolist()))
        # So does the click of a splice or of the cut, which have their own warnings.
        if not splices and not (missed and strays[0].start > ends / rate - 0.3):
            warnings += (other_sound(strays[0].start, strays[-1].stop),)
    limits = distortion.spill_db, ringing, rung
    return Measurement(response, rate, band_hz, kept, warnings + loopbacks, latency, tail, *limits)


def response_from_sweep(
    recorded: Tensor, played: Tensor, rate: int, *, distinct: bool = False
) -> Measurement:
    """From a `(channel, time)` recording of any sweep, of one period or many, at any latency.

    Loopback channels are left out. `distinct` keeps one channel if the rest are dead or copies.
    """
    recorded = prepare(recorded)
    check_played(played, rate)
    check_order(recorded, played, rate)
    sent = describe_excitation(played.to(recorded), rate)
    pulses = deconvolve(without_offset(recorded), sent.sweep, rate)
    return extract(pulses, rate, sent, recorded, "sweep", distinct)


def response_from_inverse(
    recorded: Tensor, inverse: Tensor, rate: int, *, distinct: bool = False
) -> Measurement:
    """From a recording and the filter that turns its sweep into a pulse."""
    recorded = prepare(recorded)
    check_played(inverse, rate)
    sent = describe_excitation(inverse.to(recorded), rate)
    pulses = convolve(without_offset(recorded), sent.sweep)
    sent = sent._replace(sweep=sent.sweep.flip(0))
    return extract(pulses, rate, sent, recorded, "inverse filter's sweep", distinct)


def response_as_given(response: Tensor, rate: int) -> Measurement:
    """From a response that another tool measured, or a recording of balloons or claps."""
    response, band_hz = prepare(response), (10.0, rate / 2)
    kept, notes = microphones(response, response, rate, band_hz, distinct=True)
    kind, decay, _ = identify_sound(response[kept], rate)
    if decay is None or kind == Kind.SWITCHED_NOISE:
        raise InputError(no_response(kind))
    taps = from_direct_sound(decay.audio, rate)
    return Measurement(taps, rate, band_hz, kept, decay.notes + notes)
