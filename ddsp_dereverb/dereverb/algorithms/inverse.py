"""One fixed filter that divides by the room's response."""

from torch import Tensor

from ddsp_dereverb.dereverb.algorithms.base import Algorithm
from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.levels import remove_offset
from ddsp_dereverb.errors import InputError, Message


def check_response(linear: DecayedDeconvolution | None, response: str) -> None:
    if linear is not None and linear.response != response:
        fitting = "cepstral" if linear.response == "cepstral" else "inverse"
        cause = f"the weights are for a {linear.response} response"
        raise InputError(Message("wrong_weights", cause, f"use the {fitting} method"))


class Inverse(Algorithm):
    """By the response with its phase."""

    name = "inverse"

    def __init__(self, linear: DecayedDeconvolution | None = None) -> None:
        super().__init__()
        check_response(linear, self.response)
        self.linear = linear or DecayedDeconvolution(self.response)

    def forward(self, audio: Tensor, rate: int, room: Room | None) -> Cleaned:
        assert room is not None
        calibration = room.calibration(self.response, rate, audio)
        return Cleaned.by(self.name, self.linear.divide(remove_offset(audio), calibration, rate))

    def reported_linear(self) -> DecayedDeconvolution:
        return self.linear


class Cepstral(Inverse):
    """Ciba's method as published, which divides by a zero-phase response."""

    name = response = "cepstral"
