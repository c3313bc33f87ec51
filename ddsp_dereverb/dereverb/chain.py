"""The choice of method, and the automatic chain."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb import fit
from ddsp_dereverb.dereverb.blind import GuidedPrediction, apply_network
from ddsp_dereverb.dereverb.calibrated import CalibratedInverse, blend
from ddsp_dereverb.dereverb.decay import TRANSFORM
from ddsp_dereverb.dereverb.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.mar import MAR
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dereverb.sparsity import TRANSFORM as GRID
from ddsp_dereverb.dereverb.tail import TailSuppression
from ddsp_dereverb.dsp.checks import check_audio
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.declip import declip
from ddsp_dereverb.dsp.levels import (
    avoid_clipping,
    match_level,
    peak_scale,
    remove_offset,
    sounding_samples,
)
from ddsp_dereverb.dsp.stft import at_least_single
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.networks.masking import MaskNetwork

METHODS = ("auto", "inverse", "cepstral", "mar", "neural")
MISFIT = (
    "the room profile does not fit {}, so blind dereverberation was used there; "
    "for the best result, record the sweep from the talker's spot with the microphone unmoved"
)


@dataclass
class Cleaned:
    """`(batch, channel, time)` audio at its natural level, and what was done to each item."""

    audio: Tensor
    methods: list[str]
    warnings: list[list[str]]


class Chain(nn.Module):
    """`Dereverb` with only the parameters that it is given. With no network, it is all DSP."""

    # Seconds: the block a long file is cut into, its context each side, and the shortest clip.
    block, context, shortest = 30.0, 3.0, 0.25

    def __init__(
        self,
        room: Room | None = None,
        method: str = "auto",
        mix: float = 1.0,
        linear: DecayedDeconvolution | None = None,
        network: MaskNetwork | None = None,
    ) -> None:
        super().__init__()
        kind = "cepstral" if method == "cepstral" else "complex"
        if method not in METHODS:
            raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
        if not 0 <= mix <= 1:
            raise InputError(f"the mix is {mix}; give 0 (as recorded) to 1 (fully cleaned)")
        if room is None and method in ("inverse", "cepstral"):
            raise InputError(f"the {method} method needs a room profile; give one with --room")
        if network is None and method == "neural":
            raise InputError("the neural method needs a network; give one")
        if network is not None and (network.target, network.channels) != ("dry", 1):
            raise InputError("the weights are not of a mono dereverberator; use `separate --model`")
        if linear is not None and (room is None or method in ("mar", "neural")):
            raise InputError("tuned decay and epsilon need a profile to invert; give --room")
        if linear is not None and linear.response != kind:
            fitting = "cepstral" if linear.response == "cepstral" else "inverse"
            raise InputError(
                f"the weights are for a {linear.response} response; use --method {fitting}"
            )
        self.room, self.method, self.mix, self.kind = room, method, mix, kind
        self.calibrated = CalibratedInverse(linear) if room and method == "auto" else None
        self.linear = (
            self.calibrated.linear if self.calibrated else linear or DecayedDeconvolution(kind)
        )
        self.network, self.tail = network, TailSuppression()
        self.prediction = GuidedPrediction(network) if network and method == "auto" else MAR()

    def check(self, channels: int, rate: int) -> None:
        """Refuse audio that the room profile has no sensible reading for."""
        uses_room = self.room is not None and self.method not in ("mar", "neural")
        if self.room and uses_room and self.room.channels not in (1, channels):
            raise InputError(
                f"the room profile has {self.room.channels} channels and the audio has {channels}; "
                "calibrate with the same microphones, or with a single one"
            )

    def blind(self, audio: Tensor, rate: int) -> Tensor:
        """What comes before the network when no response can be inverted."""
        predicted: Tensor = self.prediction(audio, rate)
        if self.network is None and self.room and self.room.band_t60:
            predicted = self.tail(predicted, rate, self.room.band_t60)
        return predicted

    def with_profile(self, audio: Tensor, rate: int) -> Cleaned:
        assert self.room is not None and self.calibrated is not None
        rows = audio.reshape(-1, self.room.channels, audio.shape[-1])
        calibration = self.room.calibration("complex", rate, audio)
        dry, weights = self.calibrated(rows, calibration, rate)
        shares, audible = fit.fitting_share(audio, weights, rate)
        low, high = calibration.band_hz or self.room.band_hz
        weights = weights * band_weight(GRID.frequencies(rate, audio), low, high)[:, None]
        narrow = low > 120 or high < min(0.4 * rate, 7000)
        other, doubtful = audio.clone(), (shares < 0.97) | narrow
        if doubtful.any():
            other[doubtful] = self.blind(audio[doubtful], rate)
        result = Cleaned(blend(dry, other.view_as(rows), weights, rate).view_as(audio), [], [])
        for share, sure in zip(shares.tolist(), audible.tolist(), strict=True):
            fitting = "calibrated" if share > 0.85 else "calibrated+blind"
            where = "parts of the recording" if share > 0.1 else "the recording"
            result.methods.append(fitting if share > 0.1 else "blind")
            result.warnings.append([MISFIT.format(where)] if sure and share <= 0.85 else [])
        return result

    def process(self, audio: Tensor, rate: int) -> Cleaned:
        """Clean a `(batch, channel, time)` block, without restoring its level or mixing."""
        self.check(audio.shape[-2], rate)
        audio = at_least_single(audio)
        result = Cleaned(audio, [self.method] * len(audio), [[] for _ in audio])
        if self.method == "inverse" or self.method == "cepstral":
            assert self.room is not None
            calibration = self.room.calibration(self.kind, rate, audio)
            result.audio = self.linear.divide(remove_offset(audio), calibration, rate)
            return result
        sounding, scale = sounding_samples(audio), peak_scale(audio)
        audio = remove_offset(declip(audio / scale, rate), sounding)
        if self.calibrated:
            result = self.with_profile(audio, rate)
        elif self.method == "auto":
            name = (
                "mar" if self.network is None else "mar+neural" if audio.shape[1] > 1 else "blind"
            )
            result.audio, result.methods = self.blind(audio, rate), [name] * len(audio)
        else:
            result.audio = self.prediction(audio, rate) if self.method == "mar" else audio
        if self.network and self.method != "mar":
            result.audio = apply_network(self.network, result.audio, rate)
        result.audio = result.audio * (sounding * scale)
        return result

    def forward(self, audio: Tensor, rate: int) -> Tensor:
        """Dry `(..., channel, time)` audio: aligned with the input, as long, as loud, unclipped."""
        check_audio(audio, rate)
        self.check(audio.shape[-2] if audio.ndim > 1 else 1, rate)
        if audio.shape[-1] < self.shortest * rate:
            return audio
        items = torch.atleast_2d(at_least_single(audio))
        items = items.reshape(-1, *items.shape[-2:])
        dry = self.process(items, rate).audio
        dry = match_level(dry, items - items.mean(-1, keepdim=True))
        return avoid_clipping(dry if self.mix == 1 else items.lerp(dry, self.mix)).reshape(
            audio.shape
        )

    def filtered_response(self) -> Tensor:
        """The room's `(channel, time)` response after the linear filter, at the room's rate."""
        assert self.room is not None, "there is no response without a room"
        response, rate = self.room.response, self.room.rate
        calibration = self.room.calibration(self.kind, rate, response)
        return self.linear.divide(response, calibration, rate)

    def decay_matrix(self) -> tuple[Tensor, Tensor, Tensor]:
        """The `(channel, freq, frame)` decay matrix, its frequencies, and its times in seconds."""
        assert self.room is not None, "there is no decay matrix without a room"
        ratio, rate = self.room.ratio, self.room.rate
        step = TRANSFORM.seconds_per_frame(rate)
        seconds = torch.arange(0, self.room.response.shape[-1] / rate, step).to(ratio)
        matrix = self.linear.decay_matrix.matrix(ratio, len(seconds), rate)
        return matrix, TRANSFORM.frequencies(rate, ratio), seconds
