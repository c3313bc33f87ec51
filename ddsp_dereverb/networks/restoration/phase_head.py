"""The layers that predict the phase."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ddsp_dereverb.dsp.lengths import Lengths
from ddsp_dereverb.networks.layers import Conv3x3, Dense, in_tiles
from ddsp_dereverb.networks.restoration.description import PHASE_BINS
from ddsp_dereverb.networks.trunk import Residual, as_image, frame_marks, own_frames, width_last


def bin_mixer(width: int) -> tuple[Dense, Dense, nn.Sequential]:
    """The layers that squeeze and expand each bin, and the one that mixes all of them between."""
    squeezed = max(width // 12, 1)
    squeeze, expand = Dense(width, squeezed), Dense(squeezed, width)
    across = nn.Sequential(
        Dense(PHASE_BINS * squeezed, 6 * width),
        nn.SiLU(),
        Dense(6 * width, PHASE_BINS * squeezed),
    )
    return squeeze, expand, across


class PhaseHead(nn.Module):
    """Works on the lowest `PHASE_BINS`. A dense layer lets all harmonics agree on one pitch."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.stem = Conv3x3(inputs, width)
        self.squeeze, self.expand, self.across_bins = bin_mixer(width)
        self.refine = nn.Sequential(Residual(width), Residual(width))
        self.output = Dense(width, outputs)

    def predict(self, seen: Tensor, masked: Tensor, marked: Tensor | None) -> tuple[Tensor]:
        features = as_image(torch.cat([seen, masked.to(seen.dtype)], -1))
        hidden = width_last(silu(self.stem(own_frames(features, marked))))
        squeezed = self.squeeze(hidden)
        message = self.across_bins(squeezed.flatten(2)).view_as(squeezed)
        hidden = as_image(self.expand(message) + hidden)
        for layer in self.refine:
            hidden = layer(hidden, marked)
        return (self.output(width_last(hidden)),)

    def forward(self, seen: Tensor, masked: Tensor, counts: Lengths = None) -> Tensor:
        """From two images of the lowest bins: the trunk's, and one of the masked sound."""
        frames = seen.shape[-1]
        inputs = [width_last(seen), width_last(masked), frame_marks(counts, frames)]
        return as_image(in_tiles(self, self.predict, inputs, frames, reach=3)[0])
