"""The fully convolutional core of Paulus and Torcoli (section II-D)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.networks.features import compress, whiten


class Block(nn.Module):
    """A convolution over 5 bins and 3 frames, an activation, and a layer norm over channels."""

    def __init__(self, inputs: int, outputs: int, activation: nn.Module) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(inputs, outputs, (5, 3), padding=(0, 1))
        self.activation = activation
        self.norm = nn.LayerNorm(outputs)

    def forward(self, features: Tensor) -> Tensor:
        features = self.activation(self.convolution(pad(features, (0, 0, 2, 2), "reflect")))
        normed: Tensor = self.norm(features.permute(0, 2, 3, 1))
        return normed.permute(0, 3, 1, 2)


class CNNCore(nn.Module):
    def __init__(self, channels: int, blocks: int = 24, filters: int = 32) -> None:
        super().__init__()
        widths = [2 * channels] + [filters] * (blocks - 1)
        self.blocks = nn.Sequential(
            *(Block(width, filters, nn.ReLU()) for width in widths),
            Block(filters, channels**2, nn.Tanh()),
        )
        if channels == 1:
            # A norm over a single mask would make it a constant.
            self.blocks[-1].norm = nn.Identity()
        for block in list(self.blocks)[1:-1]:
            # Without skip connections, 24 random blocks take hours to pass anything on.
            # Starting each near the identity leaves the architecture as published.
            with torch.no_grad():
                block.get_parameter("convolution.weight").mul_(0.2)[..., 2, 1] += torch.eye(filters)
                block.get_parameter("convolution.bias").fill_(1.0)

    def forward(self, spectrum: Tensor, spacing_hz: float) -> Tensor:
        features = whiten(compress(spectrum)).contiguous(memory_format=torch.channels_last)
        masks: Tensor = self.blocks(features)
        return masks
