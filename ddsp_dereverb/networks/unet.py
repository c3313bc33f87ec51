"""The U-Net core of Paulus and Torcoli (section II-C)."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dsp.lengths import Lengths, in_steps, within
from ddsp_dereverb.dsp.stft import Spectrum
from ddsp_dereverb.networks.features import compress, whiten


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
        features = within(whiten(compress(spectrum)), lengths)
        features = pad(features, (0, -frames % multiple, 0, -bins % multiple))
        features = features.contiguous(memory_format=torch.channels_last)
        deepest, whole = in_steps(lengths, multiple), features.shape[-1] // multiple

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
