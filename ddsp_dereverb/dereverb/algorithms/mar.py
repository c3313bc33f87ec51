"""Multichannel linear prediction alone."""

from torch import Tensor

from ddsp_dereverb.dereverb.algorithms.base import Algorithm
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.prediction.mar import MAR
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dereverb.tidy import tidied


class PredictionAlone(Algorithm):
    name = "mar"

    def __init__(self, prediction: MAR | None = None) -> None:
        super().__init__()
        self.prediction = prediction or MAR()

    def forward(self, audio: Tensor, rate: int, room: Room | None) -> Cleaned:
        tidy = tidied(audio, rate)
        return Cleaned.by(self.name, self.prediction(tidy.audio, rate) * tidy.gain_back)
