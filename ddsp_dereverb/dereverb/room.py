"""A room profile: what a sweep says of the path to the microphones, and whether it is usable."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.complex_response import LEAD_SECONDS, describe_excitation
from ddsp_dereverb.acoustics.distortion import HARMFUL_SPILL_DB
from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.acoustics.response import (
    Measurement,
    response_as_given,
    response_from_inverse,
    response_from_sweep,
)
from ddsp_dereverb.acoustics.survey import Survey, survey, without_noise
from ddsp_dereverb.dereverb.ciba import FADING_STFT, t60_ratio
from ddsp_dereverb.dereverb.deconvolution import Calibration, check_response_kind
from ddsp_dereverb.dsp.checks import integer_rate
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.dsp.curves import interpolate
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.dsp.stft import waveform
from ddsp_dereverb.dsp.sweeps import cepstral_response
from ddsp_dereverb.errors import InputError, Message

Grade = Literal["good", "fair", "bad"]
GRADES = {"good": "A good recording", "fair": "Usable, but it could be better", "bad": "Not usable"}
SPOILING = {"clipped", "clipped_impulse", "no_room", "no_t60"}
# The codes of warnings. A sweep that is too loud must not also be called too quiet.
TOO_LOUD = {"clipped", "slightly_clipped", "distorted", "slightly_distorted"}
INCOMPLETE = {"stopped_early", "started_late", "short_tail"}
DISTURBED = {"other_sound", "click"}
SHALLOW_DB = 35


@dataclass(frozen=True, eq=False)
class Room:
    """Make one with `from_sweep`, `from_inverse` or `from_response`. It serves any sample rate.

    Attributes:
        response: `(channel, time)` taps from 20 ms before the direct sound, noise floor included.
        rate: The rate of the tensors.
        band_hz: The band in which the response can be trusted.
        t60: Reverberation time in seconds around 500 Hz and 1 kHz; NaN if `warnings` say why.
        band_t60: The same per octave, by centre frequency, for the octaves that have one.
        decay_range_db: How far the decay rises above the noise.
        cepstral, ratio: The zero-phase response and the per-bin T60 ratio of Ciba's method.
        warnings: What was wrong with the measurement, and what to do about it.
        spill_db: The most that the sweep's distortion can have added to the 1 kHz octave's tail.
    """

    response: Tensor
    rate: int
    band_hz: tuple[float, float]
    t60: float
    band_t60: dict[float, float]
    decay_range_db: float
    cepstral: Tensor
    ratio: Tensor
    warnings: tuple[str, ...] = ()
    spill_db: float = -math.inf

    @classmethod
    def from_sweep(cls, recorded: Tensor, played: Tensor, rate: int) -> "Room":
        """From a `(channel, time)` recording of `played`. Any other recording is refused."""
        recorded, played, rate = waveform(recorded), waveform(played), integer_rate(rate)
        measurement = response_from_sweep(recorded, played, rate, distinct=True)
        recorded = torch.atleast_2d(recorded)[measurement.channels]
        room = cls.from_measurement(measurement)
        sent = describe_excitation(played.to(room.response), rate)
        ringing = round(min(max(measurement.tail, 0), 3) * rate)
        signal = pad(sent.signal, (0, ringing))[None]
        start = torch.full(recorded.shape[:1], measurement.latency, device=recorded.device)
        aligned = cut(recorded.to(signal) / peak_scale(recorded), start, signal.shape[-1])
        # A frame has to hold a whole sweep: one of many periods, or the only one with its tail.
        span = len(sent.signal) if sent.periods > 1 else signal.shape[-1]
        frame = (sent.spacing if sent.periods > 1 else span) / rate
        cepstral = cepstral_response(aligned[:, :span], signal[:, :span], rate, frame)
        ratio = t60_ratio(aligned, signal, rate)
        return replace(room, cepstral=cepstral[:, : round(2.5 * rate)], ratio=ratio)

    @classmethod
    def from_inverse(cls, recorded: Tensor, inverse: Tensor, rate: int) -> "Room":
        """From a recording of a sweep and that sweep's inverse filter."""
        measurement = response_from_inverse(recorded, inverse, integer_rate(rate), distinct=True)
        return cls.from_measurement(measurement)

    @classmethod
    def from_response(cls, response: Tensor, rate: int) -> "Room":
        """From a `(channel, time)` impulse response."""
        return cls.from_measurement(response_as_given(response, integer_rate(rate)))

    @classmethod
    def from_measurement(cls, measurement: Measurement) -> "Room":
        response, rate = measurement.response, measurement.rate
        direct = response[:, round(LEAD_SECONDS * rate)].detach()
        # With a positive direct sound, the output keeps the input's polarity and mixes with it.
        sign = -1 if direct[(direct.abs() >= 0.3 * direct.abs().max()).byte().argmax()] < 0 else 1
        response = sign * response / peak_scale(response)
        found = survey_of(measurement)
        # With no sweep to compare, these are what Ciba's estimates tend to over many periods.
        frame = fit_length(response, 5 * rate)
        pulse = fit_length(response.new_ones(1, 1), 5 * rate)
        ratio = response.new_ones(len(response), len(FADING_STFT.frequencies(rate, response)))
        cepstral = cepstral_response(frame, pulse, rate)
        warnings = advice(measurement, found)
        return cls(response, rate, *found, cepstral, ratio, warnings, measurement.spill_db)

    @property
    def channels(self) -> int:
        return len(self.response)

    def to(self, *args: Any, **kwargs: Any) -> "Room":
        """A copy with its tensors on another device or in another precision, as `Tensor.to`."""
        tensors = (x.to(*args, **kwargs) for x in (self.response, self.cepstral, self.ratio))
        return replace(self, response=next(tensors), cepstral=next(tensors), ratio=next(tensors))

    def calibration(self, kind: str, rate: int, like: Tensor) -> Calibration:
        """The `complex` or `cepstral` response at `rate`, with the device and dtype of `like`."""
        check_response_kind(kind)
        response = without_noise(self.response, self.rate) if kind == "complex" else self.cepstral
        low, high = self.band_hz
        if rate != self.rate:
            response = resample(response, self.rate, rate)
            high = min(high, 0.48 * min(rate, self.rate))
        own_hz, hz = (FADING_STFT.frequencies(each, self.ratio) for each in (self.rate, rate))
        ratio = interpolate(self.ratio, own_hz, hz)
        return Calibration(response.to(like), ratio.to(like), (low, high))


class Verdict(NamedTuple):
    """Only a good grade has no `causes`."""

    grade: Grade
    causes: tuple[Message, ...]

    @property
    def words(self) -> str:
        return GRADES[self.grade]


def why_no_t60(measurement: Measurement, found: Survey, cut_short: bool) -> Message:
    if measurement.spill_db > HARMFUL_SPILL_DB:
        cause = "the sweep's distortion covers the decay"
        remedy = "play it more softly, and record it again"
    elif DISTURBED & {warning.code for warning in measurement.warnings}:
        cause, remedy = "the other sound covers the decay", ""
    elif cut_short:
        cause, remedy = "too little of the decay was recorded", ""
    elif not found.decay_range_db >= SHALLOW_DB:
        cause, remedy = "too little of the decay stands above the noise", ""
    else:
        cause = "the decay is too crooked or too short to fit, or differs between the octaves"
        remedy = "if it was faded, windowed, distorted or disturbed, measure the room again"
    return Message("no_t60", f"no T60: {cause}", remedy)


def advice(measurement: Measurement, found: Survey) -> tuple[Message, ...]:
    """The measurement's warnings, and what they leave unexplained of the figures."""
    lines = list(map(Message.of, measurement.warnings))
    codes = {line.code for line in lines}
    shallow, unknown = not found.decay_range_db >= SHALLOW_DB, math.isnan(found.t60)
    stopped = "stopped_early" in codes
    cut_short = stopped or (measurement.still_ringing and (shallow or unknown))
    if not stopped and (cut_short or measurement.tail < found.t60 / 2):
        cause = "the recording stops before the room has rung out"
        wait = "several seconds" if unknown else f"{math.ceil(found.t60) + 1} s"
        lines.append(Message("short_tail", cause, f"next time, record {wait} past the sweep's end"))
    if shallow and not cut_short and not codes & {"clipped", "started_late", "other_sound"}:
        cause = f"the decay falls by less than {SHALLOW_DB} dB before it meets the noise or a fade"
        if measurement.tail == math.inf:
            remedy = "quieten the room, use a louder source, or record a sweep"
        else:
            louder = "" if codes & TOO_LOUD else "louder or "
            remedy = f"quieten the room, or play the sweep {louder}longer"
        lines.append(Message("noisy_decay", cause, remedy))
    if unknown:
        lines.append(why_no_t60(measurement, found, cut_short or bool(codes & INCOMPLETE)))
    rung = list(measurement.rung)
    return tuple(
        line.but(rung=rung) if line.code in INCOMPLETE | DISTURBED else line for line in lines
    )


def survey_of(measurement: Measurement) -> Survey:
    response = measurement.response.detach()
    limits = measurement.band_hz, measurement.spill_db, measurement.rung
    return survey(response / peak_scale(response), measurement.rate, *limits)


def recording_faults(measurement: Measurement) -> tuple[Message, ...]:
    """The warnings that a profile made from it would have."""
    try:
        return advice(measurement, survey_of(measurement))
    except InputError as drowned:
        return (*measurement.warnings, drowned.message)


def judge(room: Room) -> Verdict:
    """The grade follows from the causes alone, so that it never comes without one."""
    causes, harmful = list(map(Message.of, room.warnings)), room.spill_db > HARMFUL_SPILL_DB
    if harmful and not TOO_LOUD & {each.code for each in causes}:
        cause = "the sweep was a little distorted"
        causes.append(Message("slightly_distorted", cause, "play it more softly next time"))
    if math.isnan(room.t60) and "no_t60" not in {each.code for each in causes}:
        causes.append(Message("no_t60", "no T60 could be read from it", "measure the room again"))
    spoiling = SPOILING | {"distorted"} if harmful else SPOILING
    spoilt = any(each.code in spoiling for each in causes)
    return Verdict("bad" if spoilt else "fair" if causes else "good", tuple(causes))
