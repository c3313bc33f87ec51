"""The live method on a recording, to hear what it would do."""

from torch import Tensor

from ddsp_dereverb.dereverb.algorithms.base import Algorithm
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.live import LiveChain
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.lengths import (
    Lengths,
    within,
)
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.networks.live.network import LiveNetwork
from ddsp_dereverb.reductions import Reductions


class Live(Algorithm):
    name = "live"
    reductions = Reductions()

    def __init__(self, network: LiveNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(
        self, audio: Tensor, rate: int, room: Room | None, lengths: Lengths = None
    ) -> Cleaned:
        chain, scale = LiveChain(rate, self.network, makeup=False), peak_scale(audio)
        chain.reverb_reduction, chain.noise_reduction = self.reductions
        return Cleaned.by(self.name, within(chain(audio / scale) * scale, lengths))
