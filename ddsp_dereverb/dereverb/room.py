"""A room profile: what one sweep says about the path from a source to the microphones."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.complex_response import LEAD_SECONDS
from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.acoustics.excitation import describe_excitation
from ddsp_dereverb.acoustics.response import (
    Measurement,
    response_as_given,
    response_from_inverse,
    response_from_sweep,
)
from ddsp_dereverb.acoustics.survey import without_noise
from ddsp_dereverb.dereverb.ciba.deconvolution import Calibration
from ddsp_dereverb.dereverb.ciba.fading import FADING_STFT, ratio_at_rate, t60_ratio
from ddsp_dereverb.dereverb.verdict import advice, survey_of
from ddsp_dereverb.dsp.cepstrum import cepstral_response
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.dsp.levels import peak_scale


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
        return cls.from_measurement(response_from_inverse(recorded, inverse, rate, distinct=True))

    @classmethod
    def from_response(cls, response: Tensor, rate: int) -> "Room":
        """From a `(channel, time)` impulse response."""
        return cls.from_measurement(response_as_given(response, rate))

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
        response = without_noise(self.response, self.rate) if kind == "complex" else self.cepstral
        low, high = self.band_hz
        if rate != self.rate:
            response = resample(response, self.rate, rate)
            high = min(high, 0.48 * min(rate, self.rate))
        ratio = ratio_at_rate(self.ratio, self.rate, rate)
        return Calibration(response.to(like), ratio.to(like), (low, high))
