"""The default, which runs a `RestoringChain`, and that chain's networks alone."""

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.algorithms.base import Algorithm
from ddsp_dereverb.dereverb.calibrated.fit import told_of_fit
from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.reductions import Reductions
from ddsp_dereverb.dereverb.restoring.chain import Restored, RestoringChain
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.networks.music import MusicNetwork
from ddsp_dereverb.networks.restoration.network import RestorationNetwork

# Of an item's energy. A voice 5 dB under the noise has about 0.3, and steady noise under 0.001.
LEAST_VOICED = 0.01
# The doubt of a source that stays put, at which reports show the linear filter.
REPORTED_DOUBT = 2e-4


def described(found: Restored, label: str) -> Cleaned:
    """`label` names the items if there was no profile, whose fit would name them."""
    if found.inverse is None:
        result = Cleaned.by(label, found.audio)
    else:
        result = told_of_fit(found.audio, found.inverse.fit, found.inverse.audible)
    result.music, voiced = torch.stack([found.music, found.voiced]).tolist()
    result.wordless = [sum(each) < LEAST_VOICED for each in zip(result.music, voiced, strict=True)]
    return result


class Restoring(Algorithm):
    """`network` and `music` take the place of the chain's own."""

    name = "restoring"
    reductions = Reductions()

    def __init__(
        self,
        chain: RestoringChain,
        network: RestorationNetwork | None = None,
        music: MusicNetwork | None = None,
    ) -> None:
        super().__init__()
        chain.network, chain.music = network or chain.network, music or chain.music
        self.chain = chain

    def forward(self, audio: Tensor, rate: int, room: Room | None) -> Cleaned:
        calibration = room.calibration(self.response, rate, audio) if room else None
        found = self.chain.restore(audio, rate, calibration, self.reductions)
        return described(found, "mar+neural" if audio.shape[1] > 1 else "blind")

    def reported_linear(self) -> DecayedDeconvolution:
        return self.chain.inverse.at_doubt(REPORTED_DOUBT)


class RestoringAlone(Restoring):
    """With neither the inverse nor prediction."""

    name = "restoring alone"

    def forward(self, audio: Tensor, rate: int, room: Room | None) -> Cleaned:
        found = self.chain.restore(audio, rate, None, self.reductions, predict=False)
        return described(found, "neural")
