"""Dereverberation with no sweep: linear prediction and a network, each helping the other."""

import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb.mar import MAR
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.networks.masking import MaskNetwork


def apply_network(network: MaskNetwork, audio: Tensor, rate: int) -> Tensor:
    """Run a mono network on `(batch, channel, time)`. One mask for all channels keeps directions."""
    spectrum = network.transform(audio, rate)
    seen = spectrum
    if audio.shape[-2] > 1:
        magnitude = (power(spectrum).mean(1, keepdim=True) + TINY**2).sqrt()
        seen = torch.polar(magnitude, spectrum[:, :1].detach().angle())
    masked = spectrum * network.masks(seen, rate)[:, 0]
    return network.transform.inverse(masked, rate, audio.shape[-1])


class GuidedPrediction(nn.Module):
    """`MAR` whose first weights come from the network's estimate of the dry sound."""

    def __init__(self, network: MaskNetwork) -> None:
        super().__init__()
        self.network = network
        self.mono = MAR(iterations=1)
        self.multichannel = MAR(iterations=2)

    def forward(self, audio: Tensor, rate: int) -> Tensor:
        guide = apply_network(self.network, audio, rate)
        mar = self.mono if audio.shape[-2] == 1 else self.multichannel
        predicted: Tensor = mar(audio, rate, guide)
        return predicted
