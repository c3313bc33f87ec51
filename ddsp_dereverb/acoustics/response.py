"""From a real recording of a sweep to a room's response, or to the reason why there is none."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.complex_response import around_direct, deconvolve, direct_index
from ddsp_dereverb.acoustics.distortion import harmonic_shares, spill
from ddsp_dereverb.acoustics.dropouts import Jump, find_jump, find_splices, tone_at
from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.acoustics.events import isolate_decay
from ddsp_dereverb.acoustics.excitation import Excitation, describe_excitation, swept_band
from ddsp_dereverb.acoustics.loopback import WIRE_DB, loopback_channels, room_share_db
from ddsp_dereverb.acoustics.survey import sole_channel
from ddsp_dereverb.dsp.convolution import convolve, correlate, fast_size
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.declip import clipped_samples
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.stft import STFT, at_least_single, bin_frequencies, power
from ddsp_dereverb.dsp.sweeps import fade
from ddsp_dereverb.errors import InputError, Message

LONGEST_RESPONSE_SECONDS = 10.0
# Low notes come first in a sweep, so they have rung this long even if the recorder stopped early.
LEAST_RESPONSE_SECONDS = 2.5
PART_MISSED = Message(
    "part_missed",
    "part of the sweep was not recorded",
    "start the recorder sooner and stop it later",
)
CLIPPED = Message(
    "clipped",
    "the recording seems clipped, which distorts the sweep",
    "lower the volume or the gain by 6 dB and record it again",
)
NO_ROOM = Message(
    "no_room",
    "the recording holds the sweep with no room, as a loopback does",
    "check that the microphone was recorded",
)
ANOTHER_TAKE = "close other programs or enlarge the audio buffer, and record another take"
# Harmonics over the fundamental, in power: 5 % in amplitude.
MUCH_DISTORTION = 0.05**2


@dataclass(frozen=True)
class Measurement:
    """A `(channel, time)` response with its noise floor, from 20 ms before the direct sound.

    `latency` is the sample of the recording at which the sweep began, and `tail` the seconds that
    were recorded after it ended. `channels` are the recording's that it holds, if not all.
    `spill_db` bounds the energy that distortion adds to the tail of the 1 kHz octave.
    """

    response: Tensor
    rate: int
    band_hz: tuple[float, float]
    latency: int = 0
    tail: float = math.inf
    warnings: tuple[Message, ...] = ()
    channels: tuple[int, ...] | None = None
    spill_db: float = -math.inf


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


def clipping_warnings(recorded: Tensor, steady: bool = False) -> tuple[Message, ...]:
    """`steady` says that the sweep came through with its even level, as in a very dry room."""
    # Filters and codecs round the flat tops off, but the samples still crowd under the ceiling.
    level = without_offset(recorded.detach()).abs()
    ceiling = level.kthvalue(math.ceil(0.999 * level.shape[-1]), keepdim=True).values
    top, upper = ((level > share * ceiling).sum(-1) for share in (0.7, 0.5))
    crowded = (top > 0.05 * level.shape[-1]) & (top > 0.55 * upper)
    return (CLIPPED,) if (crowded.any() and not steady) or clipped_samples(recorded).any() else ()


def level_warnings(recorded: Tensor, room_db: Tensor, distortion: float) -> tuple[Message, ...]:
    """`room_db` is each channel's `room_share_db`."""
    clean = distortion < MUCH_DISTORTION
    if clean and room_db.max() < WIRE_DB - 12:
        return (NO_ROOM,)
    clipped = clipping_warnings(recorded, steady=clean and bool(room_db.min() < -10))
    return clipped if clean or clipped else (distorted(math.sqrt(distortion)),)


def distorted(share: float) -> Message:
    return Message(
        "distorted",
        f"the sweep is distorted ({share:.0%} harmonics), as when a player or an amplifier clips",
        "lower the volume by 6 dB, switch the player's effects off, and record it again",
    )


def loopback_note(wires: list[int]) -> tuple[Message, ...]:
    return tuple(
        Message("loopback", f"channel {wire + 1} is a loopback, and is left out") for wire in wires
    )


def splices_within(recorded: Tensor, rate: int, sent: Excitation, starts: list[int]) -> list[float]:
    """The seconds at which the recording breaks during the sweeps that begin at `starts`."""
    # A sweep that is not faded begins and ends with a break of its own.
    first, last = max(starts[0], 0), starts[-1] + len(sent.sweep)
    edges = [edge for start in starts for edge in (start, start + len(sent.sweep))]
    places = (first + place for place in find_splices(recorded[first:last], rate))
    return [at / rate for at in places if min(abs(at - edge) for edge in edges) > 0.03 * rate]


def dropout(jump: Jump) -> InputError:
    slip = "stalled for" if jump.seconds > 0 else "lost"
    cause = (
        f"a dropout: the player or the recorder {slip} about {1000 * abs(jump.seconds):.0f} ms as "
        f"the sweep passed {float(f'{jump.hz:.2g}'):.0f} Hz"
    )
    return InputError(Message("dropout", cause, ANOTHER_TAKE))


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
    loudest = recorded.detach()[clear.square().sum(-1).argmax()]
    loudest = without_offset(loudest)

    def jump_at(arrival: int, suspect_hz: float | None = None) -> Jump | None:
        near = pulses.detach()[:, max(arrival - reach, 0) : arrival + reach]
        return find_jump(near / peak_scale(near), rate, sent.band_hz, suspect_hz)

    if jump := jump_at(direct):
        raise dropout(jump)
    if not arrives_at_once(clear[:, max(direct - reach, 0) : direct + reach], rate, sent.band_hz):
        cause = f"the recording is not of this {name}, has dropouts, or is drowned in noise"
        remedy = "give the matching file, or record the sweep again, louder or in a quieter room"
        raise InputError(Message("not_the_sweep", cause, remedy))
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
    shares = harmonic_shares(loudest, sent.sweep.detach(), rate, direct, sent.band_hz)
    spill_db = 10 * math.log10(spill(shares, sent.sweep.detach(), rate) + TINY)
    band_hz = sent.band_hz
    warnings = level_warnings(recorded, room_share_db(clear, rate, band_hz), sum(shares))
    starts = [arrival - len(sent.sweep) for arrival in arrivals]
    if CLIPPED in warnings:
        # Clipping after the room also mixes the sweep with its own echoes, and breaks the waveform.
        spill_db += 15
    elif splices := splices_within(loudest, rate, sent, starts):
        for seconds in splices[:3]:
            start = max([starts[0], *(at for at in starts if at <= seconds * rate)])
            hz = tone_at(sent.sweep.detach(), round(seconds * rate) - start, rate)
            if jump := jump_at(start + len(sent.sweep), hz):
                raise dropout(jump)
        cause = f"a dropout or a click at {splices[0]:.2f} s of the recording"
        warnings += (Message("click", f"{cause} may have shifted the values", ANOTHER_TAKE),)
    if jump := next(
        filter(None, (jump_at(at) for at in arrivals if abs(at - direct) > reach)), None
    ):
        raise dropout(jump)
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
    return Measurement(response, rate, band_hz, latency, tail, warnings, spill_db=spill_db)


def microphones(
    audio: Tensor, pulses: Tensor, rate: int, band_hz: tuple[float, float], distinct: bool
) -> tuple[list[int], tuple[Message, ...]]:
    """The channels of `audio` to keep, going by their response, and a note on each loopback."""
    wires = loopback_channels(pulses, rate, band_hz)
    kept = [channel for channel in range(len(audio)) if channel not in wires]
    # Loopbacks go first, since a microphone can be faint enough beside one to pass for dead.
    sole = sole_channel(audio[kept]) if distinct else None
    return kept if sole is None else [kept[sole]], loopback_note(wires)


def from_microphones(
    pulses: Tensor, rate: int, sent: Excitation, recorded: Tensor, name: str, distinct: bool
) -> Measurement:
    kept, notes = microphones(recorded, pulses, rate, sent.band_hz, distinct)
    scale = peak_scale(recorded[kept])
    found = extract(pulses[kept] / scale, rate, sent, recorded[kept] / scale, name)
    return replace(found, warnings=found.warnings + notes, channels=tuple(kept))


def response_from_sweep(
    recorded: Tensor, played: Tensor, rate: int, *, distinct: bool = False
) -> Measurement:
    """From a `(channel, time)` recording of any sweep, of one period or many, at any latency.

    Loopback channels are left out. `distinct` keeps one channel if the rest are dead or copies.
    """
    recorded = prepare(recorded)
    sent = describe_excitation(played.to(recorded), rate)
    pulses = deconvolve(without_offset(recorded), sent.sweep, rate)
    return from_microphones(pulses, rate, sent, recorded, "sweep", distinct)


def response_from_inverse(
    recorded: Tensor, inverse: Tensor, rate: int, *, distinct: bool = False
) -> Measurement:
    """From a recording and the filter that turns its sweep into a pulse."""
    recorded = prepare(recorded)
    sent = describe_excitation(inverse.to(recorded), rate)
    pulses = convolve(without_offset(recorded), sent.sweep)
    sent = sent._replace(sweep=sent.sweep.flip(0))
    return from_microphones(pulses, rate, sent, recorded, "inverse filter's sweep", distinct)


def check_response(response: Tensor, rate: int) -> Tensor:
    """The part of a response around and after its direct sound, if it is a response."""
    response = prepare(response)
    direct = direct_index(response, rate)
    seconds = min((response.shape[-1] - int(direct)) / rate, LONGEST_RESPONSE_SECONDS)
    kept = around_direct(response, direct, rate, max(seconds, 0.1))
    energy = kept.square().sum(0)
    early, late = energy.tensor_split([len(energy) // 2])
    if energy.sum() < 0.9 * response.square().sum() or late.sum() > 0.25 * early.sum():
        cause = "this is not an impulse response, which starts at once and decays"
        remedy = "for the recording of a sweep, use `Room.from_sweep`"
        raise InputError(Message("not_a_response", cause, remedy))
    return kept


def response_as_given(response: Tensor, rate: int, *, distinct: bool = False) -> Measurement:
    """From a response that another tool measured, or a recording of balloons or claps."""
    response, band_hz = prepare(response), (10.0, rate / 2)
    kept, notes = microphones(response, response, rate, band_hz, distinct)
    decay = isolate_decay(response[kept], rate)
    if decay.bursts:
        cause = "this is switched-off noise, not an impulse response"
        remedy = "`analyze_interrupted` gives its reverberation time, and a profile needs a sweep"
        raise InputError(Message("noise_for_profile", cause, remedy))
    taps = check_response(decay.audio, rate)
    return Measurement(taps, rate, band_hz, warnings=decay.notes + notes, channels=tuple(kept))
