"""Multichannel linear prediction alone."""

from torch import Tensor

from ddsp_dereverb.dereverb.algorithms.base import Algorithm
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.prediction.mar import MAR
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dereverb.tidy import tidied
from ddsp_dereverb.dsp.lengths import (
    Lengths,
    if_padded,
)


class PredictionAlone(Algorithm):
    name = "mar"

    def __init__(self, prediction: MAR | None = None) -> None:
        super().__init__()
        self.prediction = prediction or MAR()

    def forward(
        self, audio: Tensor, rate: int, room: Room | None, lengths: Lengths = None
    ) -> Cleaned:
        tidy = tidied(audio, rate)
        dry = self.prediction(tidy.audio, rate, **if_padded(lengths))
        return Cleaned.by(self.name, dry * tidy.gain_back)
