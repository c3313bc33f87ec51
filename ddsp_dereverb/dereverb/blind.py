"""Dereverberation with no sweep: linear prediction and a network, each helping the other."""

import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb.mar import MAR
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.networks.masking import MaskNetwork

DRY_CHANGE = 0.015
# Above 8 kHz, tails are short and near the noise, and are left to the network.
HIGHEST_RATE = 16_000


def apply_network(network: MaskNetwork, audio: Tensor, rate: int) -> Tensor:
    """Run a mono network on `(batch, channel, time)`. One mask for all keeps directions."""
    spectrum = network.transform(audio, rate)
    seen = spectrum
    if audio.shape[-2] > 1:
        magnitude = (power(spectrum).mean(1, keepdim=True) + TINY**2).sqrt()
        phase = spectrum[:, :1].detach().sgn()
        seen = magnitude * phase.masked_fill(phase == 0, 1)
    masked = spectrum * network.masks(seen, rate)[:, 0]
    return network.transform.inverse(masked, rate, audio.shape[-1])


class GuidedPrediction(nn.Module):
    """`MAR` whose first weights come from the network's estimate of the dry sound."""

    def __init__(self, network: MaskNetwork) -> None:
        super().__init__()
        self.network = network
        self.mono = MAR(frame=0.064, hop=0.016, delay=0.032, length=0.7, iterations=1)
        self.multichannel = MAR(length=0.4, iterations=2, tolerance=0)

    def forward(self, audio: Tensor, rate: int) -> Tensor:
        low_rate = min(rate, HIGHEST_RATE)
        low = resample(audio, rate, low_rate)
        guide = apply_network(self.network, low, low_rate)
        mar = self.mono if audio.shape[-2] == 1 else self.multichannel
        # Prediction only harms sound that is dry already, which the network hardly changes.
        heard, kept = (x.detach().flatten(1) for x in (low, guide))
        changed = 1 - torch.cosine_similarity(heard, kept, eps=1e-9).square()
        share = ((changed - DRY_CHANGE) / DRY_CHANGE).clamp(0, 1)[:, None, None]
        late = share * (low - mar(low, low_rate, guide))
        return audio - resample(late, low_rate, rate)[..., : audio.shape[-1]]
