"""`mar`: multichannel linear prediction alone."""

from torch import Tensor

from ddsp_dereverb.dereverb.methods.base import Cleaned, Method, Stages, tidied


class MARMethod(Method):
    name = "mar"

    def clean(self, stages: Stages, audio: Tensor, rate: int) -> Cleaned:
        audio, restore = tidied(audio, rate)
        return Cleaned.by(self.name, stages.prediction(audio, rate) * restore)
