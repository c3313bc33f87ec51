"""Ciba's whole chain, from the recorded sweep to the output, as one differentiable module."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.complex_response import (
    LEAD_SECONDS,
    around_direct,
    deconvolve,
    direct_index,
)
from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.dereverb.ciba import Band, DecayMatrix, OverallDecay, SpectralDivision, t60_ratio
from ddsp_dereverb.dsp.checks import Described, check_alike, check_items, check_positive
from ddsp_dereverb.dsp.curves import OCTAVES_HZ, Values
from ddsp_dereverb.dsp.lengths import GivenLengths, checked_lengths, within
from ddsp_dereverb.dsp.levels import avoid_clipping, match_level, peak_scale
from ddsp_dereverb.dsp.stft import waveform
from ddsp_dereverb.dsp.sweeps import cepstral_response
from ddsp_dereverb.errors import bad_setting


class Calibration(NamedTuple):
    """A `(..., channel, time)` response and its `(..., channel, freq)` T60 ratio, at one rate."""

    response: Tensor
    ratio: Tensor
    band_hz: Band = None


def check_response_kind(kind: str) -> None:
    if kind not in ("cepstral", "complex"):
        raise bad_setting(f"unknown response {kind!r}", "use cepstral or complex")


def without_latency(recorded: Tensor, direct: Tensor, samples: int) -> Tensor:
    return cut(recorded, (direct - samples).expand(recorded.shape[:-1]), samples)


def align_sweep(recorded: Tensor, played: Tensor, rate: int) -> Tensor:
    """The stretch of a `(..., channel, time)` recording in which the direct sound of `played` lies.

    All channels move together, and the result is as long as `played`.

    Example:
        >>> played = torch.randn(1, 8000)
        >>> late = torch.cat([torch.zeros(1, 123), played], -1)
        >>> torch.equal(align_sweep(late, played, 8000), played)
        True
    """
    recorded, played = waveform(recorded, 2), waveform(played, 2)
    pulses = deconvolve(recorded / peak_scale(recorded), played / peak_scale(played), rate)
    return without_latency(recorded, direct_index(pulses, rate), played.shape[-1])


class DecayedDeconvolution(Described):
    """Estimates a response, fades it bin by bin and overall, and divides a recording by it.

    The output is `SpectralDivision` of the audio by `OverallDecay(DecayMatrix(h))`, at the input's
    level, where h comes from the `recorded` and the `played` sweep (Ciba's equations 4 to 19). All
    signals are `(..., channel, time)`, and the output is as long as the audio.

    Args:
        response: `cepstral` as published, or `complex`, which keeps the phase.
        decay: Time constant in seconds; one value, or one for each of `points_hz`.
        epsilon: Regulariser relative to the response's smoothed power; likewise.
        overall_decay: Further decay per second.
        frame: Length in seconds of the cepstral frames. The response is half as long.
        learn: Which of `decay`, `epsilon` and `overall_decay` get gradients.
        points_hz: Of both curves. By default they are the octaves from 62.5 Hz to 4 kHz.

    Example:
        >>> played = torch.randn(1, 8000)
        >>> recorded = played + 0.5 * played.roll(400)
        >>> chain = DecayedDeconvolution(frame=0.5)
        >>> chain(torch.randn(1, 4000), 8000, recorded, played).square().mean().backward()
        >>> chain.division.epsilon.log_values.grad.shape  # one for each octave
        torch.Size([7])
    """

    units: ClassVar = {"response": "", "frame": "s"}

    def __init__(
        self,
        response: str = "complex",
        decay: Values = 1.0,
        epsilon: Values = 1e-3,
        overall_decay: float = 0.0,
        frame: float = 5.0,
        learn: Sequence[str] = ("decay", "epsilon"),
        points_hz: Sequence[float] = OCTAVES_HZ,
    ) -> None:
        super().__init__()
        check_response_kind(response)
        check_positive(frame=frame)
        self.settings: dict[str, Any] = {"response": response, "frame": frame, "learn": list(learn)}
        self.response, self.frame = response, frame
        self.decay_matrix = DecayMatrix(decay, points_hz)
        self.division = SpectralDivision(epsilon, points_hz)
        if self.division.epsilon.points_hz != OCTAVES_HZ:
            self.settings["points_hz"] = list(self.division.epsilon.points_hz)
        self.overall_decay = OverallDecay(overall_decay)
        stages = dict(zip(("decay", "epsilon", "overall_decay"), self.children(), strict=True))
        if not set(learn) <= set(stages):
            raise bad_setting(f"cannot learn {learn}", f"give a list of {', '.join(stages)}")
        for name, stage in stages.items():
            stage.requires_grad_(name in learn)

    def lead(self, rate: int) -> int:
        """The index of the direct sound in the responses that this chain takes."""
        return round(LEAD_SECONDS * rate) if self.response == "complex" else 0

    def calibrate(self, recorded: Tensor, played: Tensor, rate: int) -> Calibration:
        """From a batch of recorded sweeps. `Room.from_sweep` is the careful way for one."""
        recorded, played = waveform(recorded, 2), waveform(played, 2)
        check_alike("the played sweep", played, recorded)
        recorded, played = recorded / peak_scale(recorded), played / peak_scale(played)
        pulses = deconvolve(recorded, played, rate)
        direct = direct_index(pulses, rate)
        aligned = without_latency(recorded, direct, played.shape[-1])
        if self.response == "cepstral":
            response = cepstral_response(aligned, played, rate, self.frame)
        else:
            response = around_direct(pulses, direct, rate, self.frame / 2)
            polarity = response[..., :1, self.lead(rate), None].detach()
            response = torch.where(polarity < 0, -response, response)
        return Calibration(response, t60_ratio(aligned, played, rate))

    def decayed(self, calibration: Calibration, rate: int, decay: Values | None = None) -> Tensor:
        lead = self.lead(rate) / rate
        faded = self.decay_matrix(calibration.response, calibration.ratio, rate, lead, decay=decay)
        response: Tensor = self.overall_decay(faded, rate, lead)
        return response

    def divide(
        self,
        audio: Tensor,
        calibration: Calibration,
        rate: int,
        *,
        decay: Values | None = None,
        epsilon: Values | None = None,
    ) -> Tensor:
        """The filtered audio, before its level is restored."""
        if isinstance(decay, Tensor):
            check_items("the decays", decay.shape[:-1], audio.shape[:-2])
        response, framewise = self.decayed(calibration, rate, decay), self.response == "cepstral"
        place = self.lead(rate), calibration.band_hz
        divided: Tensor = self.division(
            audio, response, rate, *place, epsilon=epsilon, framewise=framewise
        )
        return divided

    def forward(
        self,
        audio: Tensor,
        rate: int,
        recorded: Tensor,
        played: Tensor,
        *,
        decay: Values | None = None,
        epsilon: Values | None = None,
        lengths: GivenLengths = None,
    ) -> Tensor:
        """`decay` and `epsilon` are `(batch, point)` values in place of the curves' own, and get
        gradients. `lengths` are the samples of each item of padded `audio`."""
        own = checked_lengths(lengths, waveform(audio, 2))
        audio, calibration = within(waveform(audio), own), self.calibrate(recorded, played, rate)
        divided = self.divide(audio, calibration, rate, decay=decay, epsilon=epsilon)
        return avoid_clipping(match_level(within(divided, own), audio))
