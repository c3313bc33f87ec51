"""From a real recording of a sweep to a room's response, or to the reason why there is none."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ddsp_dereverb.acoustics import distortion, disturbances, kinds, mismatch
from ddsp_dereverb.acoustics.complex_response import (
    Excitation,
    around_direct,
    deconvolve,
    describe_excitation,
    direct_index,
)
from ddsp_dereverb.acoustics.distortion import Distortion
from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.acoustics.survey import Rung, rung_seconds
from ddsp_dereverb.dsp.checks import check_finite
from ddsp_dereverb.dsp.convolution import convolve, correlate, fast_size, long_irfft, long_rfft
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.stft import bin_frequencies, waveform
from ddsp_dereverb.errors import InputError, Message

# Even in a booth, a microphone hears more than this after the direct sound.
WIRE_DB = -38.0

# Low notes come first in a sweep, so they have rung this long even if the recorder stopped early.
LEAST_RESPONSE_SECONDS = 2.5
NO_ROOM = Message(
    "no_room",
    "the recording holds the sweep with no room, as a loopback does",
    "check that the microphone was recorded",
)


def room_share_db(pulses: Tensor, rate: int, band_hz: tuple[float, float]) -> Tensor:
    """Per channel, the energy from 3 to 50 ms after the strongest pulse, over that pulse's."""
    pulses = pulses.detach()
    around = cut(pulses, pulses.abs().argmax(-1) - rate // 10, rate * 3 // 4)
    size = fast_size(around.shape[-1])
    low, high = max(band_hz[0], min(300, band_hz[1] / 4)), min(band_hz[1], 8000)
    # Soft edges keep the band limit from ringing.
    place = ((bin_frequencies(size, rate, pulses) - low) / (high - low)).clamp(0, 1)
    energy = torch.fft.irfft(torch.fft.rfft(around, size) * (torch.pi * place).sin() ** 2).square()
    peak, near = rate // 10, round(0.003 * rate)
    direct, late = energy[:, peak - near : peak + near], energy[:, peak + near : peak + rate // 20]
    # A reverb's tail may come after a pre-delay. It counts for little, as does the noise there.
    room = late.sum(-1) + 0.03 * energy[:, peak + rate // 20 :].sum(-1)
    return 10 * ((room + TINY) / (direct.sum(-1) + TINY)).log10()


def loopback_channels(pulses: Tensor, rate: int, band_hz: tuple[float, float]) -> list[int]:
    """The channels of a response that hold a bare pulse, if another channel holds a room."""
    if len(pulses) < 2:
        return []
    share, size = room_share_db(pulses, rate, band_hz), pulses.detach().abs()
    live = size.amax(-1) > 12 * size.square().mean(-1).sqrt()
    if not (live & (share > WIRE_DB + 8)).any():
        return []
    return (share < WIRE_DB).nonzero()[:, 0].tolist()


def loudest_and_sole(audio: Tensor) -> tuple[Tensor, Tensor]:
    """Of `(..., channel, time)`: the loudest channel, and whether the others are dead or copies."""
    centred = (audio - audio.mean(-1, keepdim=True)).detach()
    energy = centred.square().sum(-1)
    most, loudest = energy.max(-1, keepdim=True)
    shared = (centred * centred.take_along_dim(loudest[..., None], -2)).sum(-1)
    own = energy - shared.square() / (most + TINY)
    # An unused input still hisses.
    return loudest[..., 0], ((own <= 1e-5 * most) | (energy <= 1e-3 * most)).all(-1)


def microphones(
    audio: Tensor, pulses: Tensor, rate: int, band_hz: tuple[float, float], distinct: bool
) -> tuple[list[int], tuple[Message, ...]]:
    """The channels of `audio` to keep, going by their response, and a note on each loopback."""
    wires = loopback_channels(pulses, rate, band_hz)
    kept = [channel for channel in range(len(audio)) if channel not in wires]
    # Loopbacks go first, since a microphone can be faint enough beside one to pass for dead.
    loudest, sole = loudest_and_sole(audio[kept])
    causes = (f"channel {wire + 1} is a loopback, and is left out" for wire in wires)
    notes = tuple(Message("loopback", cause) for cause in causes)
    return [kept[loudest]] if distinct and sole else kept, notes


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


def as_channels(audio: Tensor, name: str) -> Tensor:
    """A caller's audio as `(channel, time)`. Messages call it by this `name`."""
    audio = torch.atleast_2d(waveform(audio))
    if audio.ndim != 2:
        raise InputError("bad_shape", f"the {name} is a batch", "give one, shaped (channel, time)")
    check_finite(name, audio, "export it again")
    return audio


def prepare(recorded: Tensor, rate: int) -> Tensor:
    if rate < 1000:
        raise InputError("bad_rate", f"the rate is {rate} Hz", "give the sample rate in hertz")
    recorded = as_channels(recorded, "recording")
    if recorded.numel() == 0 or not recorded.diff().any():
        remedy = "check the microphone and record it again"
        raise InputError("silent", "the recording is silent", remedy)
    return recorded / peak_scale(recorded)


def without_offset(recorded: Tensor) -> Tensor:
    """By the median, since a sweep that starts abruptly has a mean of its own."""
    return recorded - recorded.detach().median(-1, keepdim=True).values


def in_band(pulses: Tensor, rate: int, band_hz: tuple[float, float]) -> Tensor:
    size = fast_size(pulses.shape[-1])
    weight = band_weight(bin_frequencies(size, rate, pulses), max(band_hz[0], 100), band_hz[1])
    return long_irfft(long_rfft(pulses, size) * weight, size)[..., : pulses.shape[-1]]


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


def check_arrivals(
    pulses: Tensor, clear: Tensor, loudest: Tensor, sent: Excitation, direct: int, found: Distortion
) -> tuple[list[int], list[int], list[float]]:
    """The samples at which the periods and any other sweeps arrive, and the seconds of splices.

    A recording is refused if its bands do not arrive together.
    """
    length, rate = len(sent.sweep), sent.rate
    # Strong harmonics are as loud as another loudspeaker, and arrive ahead of their band.
    others = [] if found.squashed else disturbances.other_pulses(clear, rate, direct, length)
    reach = min([4 * rate, *(abs(at - direct) // 2 for at in others)])
    reach = min(sent.spacing // 2, reach) if sent.periods > 1 else reach

    def check_timing(arrival: int, suspect_hz: float = math.inf) -> None:
        if not found.squashed:
            near = pulses[:, max(arrival - reach, 0) : arrival + reach]
            disturbances.check_timing(near, loudest, sent, arrival - length, suspect_hz)

    check_timing(direct)
    arrivals = period_arrivals(clear, direct, sent.spacing, rate) if sent.periods > 1 else [direct]
    heard, _ = mismatch.as_heard(loudest, sent, direct - length)
    if not mismatch.arrives_at_once(clear[:, max(direct - reach, 0) : direct + reach], heard):
        raise InputError(mismatch.why_not_the_sweep(loudest, sent))
    # A period that the recording caught only in part is no other sweep.
    whole = (at for at in others if length <= at <= len(loudest))
    others = [at for at in whole if min(abs(at - own) for own in arrivals) > rate // 4]
    if others:
        mismatch.check_glides(loudest, sent)
    starts = [arrival - length for arrival in arrivals]
    # Clipping breaks the waveform as well.
    clipped = distortion.CLIPPED in found.warnings
    splices = [] if clipped else disturbances.splices_within(loudest, sent, starts)
    for seconds in splices[:3]:
        start = max([starts[0], *(at for at in starts if at <= seconds * rate)])
        check_timing(start + length, sent.tone_at(round(seconds * rate) - start))
    for arrival in arrivals:
        if abs(arrival - direct) > reach:
            check_timing(arrival)
    return arrivals, others, splices


def extract(pulses: Tensor, sent: Excitation, recorded: Tensor, distinct: bool) -> Measurement:
    """Find the response in a deconvolved recording, and average it over the periods."""
    length, rate = len(sent.sweep), sent.rate
    kept, loopbacks = microphones(recorded, pulses, rate, sent.band_hz, distinct)
    scale = peak_scale(recorded[kept])
    pulses, recorded = pulses[kept] / scale, recorded[kept].detach() / scale
    clear = in_band(pulses.detach(), rate, sent.band_hz)
    direct = int(direct_index(clear, rate))
    loudest = without_offset(recorded[clear.square().sum(-1).argmax()])
    found = distortion.measure_distortion(recorded, loudest, sent, direct)
    bare = room_share_db(clear, rate, sent.band_hz).max() < WIRE_DB - 12
    levels = (NO_ROOM,) if bare and found.harmonics < distortion.MUCH_DISTORTION else found.warnings
    arrivals, others, splices = check_arrivals(pulses.detach(), clear, loudest, sent, direct, found)
    sent, missed = mismatch.as_heard(loudest, sent, direct - length)
    latency, tail = arrivals[0] - length, (len(loudest) - arrivals[-1]) / rate
    warnings = [*levels, *missed]
    if others:
        starts = [(at - length) / rate for at in others]
        warnings.append(disturbances.more_sweeps(latency / rate, starts))
    if splices and distortion.SLIGHTLY_CLIPPED not in levels:
        warnings.append(disturbances.click(splices[0]))

    undisturbed = min([math.inf, *((at - direct) / rate - 0.1 for at in others if at > direct)])
    seconds = min(max(tail, LEAST_RESPONSE_SECONDS), kinds.LONGEST_RESPONSE_SECONDS, undisturbed)
    ringing = False
    if sent.periods > 1:
        seconds = min(seconds, 0.9 * sent.spacing / rate)
    else:
        # Past the end of the recording there is no noise, which would pass for a deep decay.
        heard = tail + length / rate - float(sent.passing_seconds(torch.tensor(1200)))
        ringing = not missed and heard < undisturbed and rings_on(clear, rate, direct, heard)
        seconds = min(seconds, max(heard, 1.0))
    begins, ends = mismatch.sounding_span(loudest)
    # Digital silence after the sweep is a gate's or a simulation's, and no end of the recording.
    ends = ends if ends < arrivals[0] else len(loudest)
    rung = rung_seconds(sent, begins - latency if missed else 0, ends - latency)
    periods: list[Tensor] = []
    strays = []
    for at in arrivals:
        own = around_direct(pulses, torch.tensor([at], device=pulses.device), rate, seconds)
        own, sounds = disturbances.without_strays(own, sent, (at - length) / rate, ends / rate)
        periods.append(delayed_to_match(own, periods[0]) if periods else own)
        strays += sounds

    # Distortion rises out of the decay too, and so do a falling sweep's harmonics.
    if strays and not (levels or (sent.tone_at(0) > sent.tone_at(length) and found.harmonics)):
        rung = tuple(map(min, rung, *(stray.clear.tolist() for stray in strays)))
        # So does the click of a splice or of the cut, which have their own warnings.
        if not splices and not (missed and strays[0].start > ends / rate - 0.3):
            warnings.append(disturbances.other_sound(strays[0].start, strays[-1].stop))
    response, limits = torch.stack(periods).mean(0), (latency, tail, found.spill_db, ringing, rung)
    return Measurement(response, rate, sent.band_hz, kept, (*warnings, *loopbacks), *limits)


def response_from_sweep(
    recorded: Tensor, played: Tensor, rate: int, *, distinct: bool = False
) -> Measurement:
    """From a `(channel, time)` recording of any sweep, of one period or many, at any latency.

    Loopback channels are left out. `distinct` keeps one channel if the rest are dead or copies.
    """
    recorded, played = prepare(recorded, rate), as_channels(played, "sweep")
    mismatch.check_played(played, rate)
    mismatch.check_order(recorded, played, rate)
    sent = describe_excitation(played.to(recorded), rate)
    pulses = deconvolve(without_offset(recorded), sent.sweep, rate)
    return extract(pulses, sent, recorded, distinct)


def response_from_inverse(
    recorded: Tensor, inverse: Tensor, rate: int, *, distinct: bool = False
) -> Measurement:
    """From a recording and the filter that turns its sweep into a pulse."""
    recorded, inverse = prepare(recorded, rate), as_channels(inverse, "inverse filter")
    mismatch.check_played(inverse, rate)
    sent = describe_excitation(inverse.to(recorded), rate)
    pulses = convolve(without_offset(recorded), sent.sweep)
    sent = sent._replace(sweep=sent.sweep.flip(0), name="inverse filter's sweep")
    return extract(pulses, sent, recorded, distinct)


def response_as_given(response: Tensor, rate: int) -> Measurement:
    """From a response that another tool measured, or a recording of balloons or claps."""
    response, band_hz = prepare(response, rate), (10.0, rate / 2)
    kept, notes = microphones(response, response, rate, band_hz, distinct=True)
    kind, decay, _ = kinds.identify_sound(response[kept], rate)
    if decay is None or kind == kinds.Kind.SWITCHED_NOISE:
        raise InputError(kinds.no_response(kind))
    taps = kinds.from_direct_sound(decay.audio, rate)
    return Measurement(taps, rate, band_hz, kept, decay.notes + notes)
