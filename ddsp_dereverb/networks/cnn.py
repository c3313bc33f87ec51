"""The fully convolutional core of Paulus and Torcoli (section II-D)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dsp.lengths import Lengths, within
from ddsp_dereverb.dsp.stft import Spectrum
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
        self.start_near_identity()

    @torch.no_grad()
    def start_near_identity(self) -> None:
        """Initial values with which the stack passes its input on, and gives a steady mask.

        From the usual random ones, 25 blocks without skips collapse to a constant within 300 steps.
        """
        first, *middle, last = (block for block in self.blocks if isinstance(block, Block))
        weight, filters = first.convolution.weight.mul_(0.3), first.convolution.out_channels
        weight[..., 2, 1] = 0.5 * torch.randn(weight.shape[:2])
        weight[filters // 2 :] = -weight[: filters - filters // 2]
        # The norm would erase the magnitude without some steady channels to compare it with.
        weight[3 * filters // 4 :] = 0
        first.get_parameter("convolution.bias")[3 * filters // 4 :] = 2
        for block in middle:
            block.convolution.weight.mul_(0.05)[..., 2, 1] += torch.eye(filters)
            block.get_parameter("convolution.bias").fill_(1.5)
        last.convolution.weight.mul_(0.01)
        if last.convolution.out_channels == 4:
            # Normed values sum to zero; these signs free the masks of that, and cancel at rest.
            rest, signs = torch.tensor([1.0, 1, -1, -1]), torch.tensor([1.0, -1, -1, 1])
            last.get_parameter("convolution.bias").copy_(0.3 * rest)
            last.get_parameter("norm.weight").copy_(signs)
            last.get_parameter("norm.bias").copy_(-signs * rest)

    def forward(self, spectrum: Spectrum, spacing_hz: float, lengths: Lengths = None) -> Tensor:
        features = whiten(compress(spectrum)).contiguous(memory_format=torch.channels_last)
        for block in self.blocks:
            features = block(within(features, lengths))
        return features
