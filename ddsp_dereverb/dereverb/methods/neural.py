"""`neural`: the network alone."""

from torch import Tensor

from ddsp_dereverb.dereverb.blind.guided import apply_network
from ddsp_dereverb.dereverb.methods.base import Cleaned, Method, Stages, tidied


class NeuralMethod(Method):
    name = "neural"
    needs_network = True
    shipped_network = "dereverb"

    def clean(self, stages: Stages, audio: Tensor, rate: int) -> Cleaned:
        assert stages.network is not None
        audio, restore = tidied(audio, rate)
        return Cleaned.by(self.name, apply_network(stages.network, audio, rate) * restore)
