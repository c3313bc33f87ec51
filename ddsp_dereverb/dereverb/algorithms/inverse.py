"""One fixed filter that divides by the room's response."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dereverb.algorithms.base import Algorithm
from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.convolution import long_filter
from ddsp_dereverb.dsp.lengths import (
    Lengths,
    stacked,
    within,
)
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

    def forward(
        self, audio: Tensor, rate: int, room: Room | None, lengths: Lengths = None
    ) -> Cleaned:
        assert room is not None
        calibration = room.calibration(self.response, rate, audio)
        dry = self.linear.divide(remove_offset(audio), calibration, rate)
        return Cleaned.by(self.name, within(dry, lengths))

    def in_rooms(
        self, audio: Tensor, rate: int, rooms: Sequence[Room], lengths: Lengths
    ) -> Cleaned:
        if self.response == "cepstral":  # its frames are as long as each response
            return self.one_by_one(audio, rate, rooms, lengths)
        linear, filters = self.linear, []
        for room in rooms:
            known = room.calibration(self.response, rate, audio)
            response = linear.decayed(known, rate).expand(audio.shape[1], -1)
            filters.append(linear.division.taps(response, rate, linear.lead(rate), known.band_hz))
        middle = max(taps.shape[-1] for taps in filters) // 2
        centred = stacked([pad(taps, (middle - taps.shape[-1] // 2, 0)) for taps in filters])
        dry = long_filter(remove_offset(audio), centred, middle)
        return Cleaned.by(self.name, within(dry, lengths))

    def reported_linear(self) -> DecayedDeconvolution:
        return self.linear


class Cepstral(Inverse):
    """Ciba's method as published, which divides by a zero-phase response."""

    name = response = "cepstral"
