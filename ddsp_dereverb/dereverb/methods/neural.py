"""`neural`: the network alone."""

from torch import Tensor

from ddsp_dereverb.dereverb.blind.guided import apply_network
from ddsp_dereverb.dereverb.methods import restoring
from ddsp_dereverb.dereverb.methods.base import Cleaned, Method, Stages, tidied
from ddsp_dereverb.networks.masking import MaskNetwork


class NeuralMethod(Method):
    name = "neural"
    needs_network = restores = True
    shipped_network = "dereverb"

    def clean(self, stages: Stages, audio: Tensor, rate: int) -> Cleaned:
        if stages.restoring:
            return restoring.restore(stages, audio, rate, self.name, network_alone=True)
        assert isinstance(stages.network, MaskNetwork)
        audio, restore = tidied(audio, rate)
        return Cleaned.by(self.name, apply_network(stages.network, audio, rate) * restore)
