"""The cores of a `MaskNetwork`: Paulus and Torcoli's two, and a compact one."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dsp.devices import linear
from ddsp_dereverb.dsp.lengths import Lengths, in_steps, within
from ddsp_dereverb.dsp.levels import mean_over, sounding_frames
from ddsp_dereverb.dsp.stft import Parts, Spectrum, full_precision, power
from ddsp_dereverb.networks.features import (
    FLOOR,
    SHARED_HZ,
    band_position,
    compress,
    triangles,
    whiten,
)
from ddsp_dereverb.networks.layers import Dense, FrameConv
from ddsp_dereverb.networks.trunk import Trunk, width_last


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
    """The fully convolutional core of section II-D."""

    def __init__(self, channels: int, blocks: int = 24, filters: int = 32) -> None:
        super().__init__()
        widths = [2 * channels] + [filters] * (blocks - 1)
        self.blocks = nn.ModuleList(Block(width, filters, nn.ReLU()) for width in widths)
        self.blocks.append(Block(filters, channels**2, nn.Tanh()))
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


def encoder(inputs: int, outputs: int) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, 5, stride=2, padding=2)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.LeakyReLU(0.2))


def decoder(inputs: int, outputs: int, dropout: float) -> nn.Module:
    return nn.Sequential(
        nn.Upsample(scale_factor=2),
        nn.Conv2d(inputs, outputs, 5, padding=2),
        nn.ReLU(),
        nn.BatchNorm2d(outputs),
        nn.Dropout(dropout),
    )


class UNetCore(nn.Module):
    """That of section II-C."""

    def __init__(self, channels: int, levels: int = 6, filters: int = 16) -> None:
        super().__init__()
        masks, widths = channels**2, [filters * 2**level for level in range(levels)]
        self.encoders = nn.ModuleList(encoder(*pair) for pair in pairwise([2 * channels, *widths]))
        self.decoders = nn.ModuleList(
            # All but the deepest also take a skip; the deepest three drop out, as in Spleeter.
            decoder(inputs * (2 if depth else 1), outputs, 0.5 if depth < min(3, levels - 1) else 0)
            for depth, (inputs, outputs) in enumerate(pairwise([*reversed(widths), masks]))
        )
        self.output = nn.Conv2d(masks, masks, 5, padding=2)

    def forward(self, spectrum: Spectrum, spacing_hz: float, lengths: Lengths = None) -> Tensor:
        bins, frames = spectrum.real.shape[-2:]
        multiple = 2 ** len(self.encoders)
        deepest, whole = in_steps(lengths, multiple), (frames + multiple - 1) // multiple
        features = within(whiten(compress(spectrum)), lengths)
        features = pad(features, (0, whole * multiple - frames, 0, -bins % multiple))
        features = features.contiguous(memory_format=torch.channels_last)

        def own(level: Tensor) -> Tensor:
            """Each item ends where it would alone, which is at a whole frame of the deepest."""
            return level if deepest is None else within(level, deepest * (level.shape[-1] // whole))

        skips = []
        for encode in self.encoders:
            features = own(encode(features))
            skips.append(features)
        skips.pop()
        for decode in self.decoders:
            features = own(decode(features))
            if skips:
                features = torch.cat([features, skips.pop()], 1)
        return torch.tanh(self.output(features))[..., :bins, :frames]


def mid_and_side(pair: Tensor) -> Tensor:
    left, right = pair.unbind(1)
    return torch.stack([left + right, left - right], 1) / 2


def describe_bands(spectrum: Spectrum, pool: Tensor) -> Tensor:
    """`(batch, feature, band, frame)`: log power, and for stereo where the sound sits."""
    if is_stereo := spectrum.real.shape[1] == 2:
        spectrum = Parts(mid_and_side(spectrum.real), mid_and_side(spectrum.imag))
    powers = pool @ power(spectrum) + FLOOR
    level = powers.log() / 4
    whitened = level - mean_over(level[:, :1], sounding_frames(powers - FLOOR))
    features = [level / 2 + 0.75, whitened]
    if is_stereo:
        (a, c), (b, d) = spectrum.real.split(1, 1), spectrum.imag.split(1, 1)
        cross, total = Parts(a * c + b * d, b * c - a * d), powers.sum(1, keepdim=True)
        parts = [2 * (pool @ cross.real), 2 * (pool @ cross.imag).abs(), 2 * powers[:, 1:]]
        features[1] = whitened.clamp(min=-2)
        features += [part / total for part in parts]
    return torch.cat(features, 1)


def mid_side_to_left_right(masks: Tensor) -> Tensor:
    """The left/right matrix that does what a mid/side matrix, of four masks, does."""
    a, b, c, d = (masks / 2).unbind(1)
    return torch.stack([a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d], 1)


class CompactCore(Trunk):
    """Quick on a CPU. Bands widen with frequency, so 48 kHz costs 1.4 times what 8 kHz does."""

    def __init__(self, channels: int, frame: float, width: int = 64, blocks: int = 3) -> None:
        stem = FrameConv(2 if channels == 1 else 7, width // 4, (5, 3), padding=(2, 1))
        super().__init__(stem, int(band_position(0.98 * SHARED_HZ, 1 / frame)), width, blocks)
        # The spacing before frames are rounded to whole samples gives all rates the same bands.
        self.nominal_hz = 1 / frame
        self.output = Dense(width // 4, channels**2)

    def forward(self, spectrum: Spectrum, spacing_hz: float, lengths: Lengths = None) -> Tensor:  # type: ignore[override]
        like = spectrum.real
        positions = [band_position(n * spacing_hz, self.nominal_hz) for n in range(like.shape[-2])]
        with full_precision(like):
            spread, pool = triangles(positions, like)
            features = describe_bands(spectrum, pool)
        seen = width_last(super().forward(features, lengths))
        logits = width_last(self.output(seen)).to(features.dtype)
        with full_precision(like):
            # Gains up to 1.5 can refill what a reflection cancelled; the shift starts them at 0.5.
            masks = 1.5 * torch.sigmoid(2 * logits[:, :1] - math.log(2))
            if like.shape[1] == 2:
                masks = mid_side_to_left_right(torch.cat([masks, masks * logits[:, 1:]], 1))
            # Frame by frame in memory, as the spectrum that they multiply is.
            return linear(masks.mT, spread.T).mT
