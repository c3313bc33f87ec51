"""The layers that predict the phase."""

from torch import Tensor, nn
from torch.nn.functional import silu

from ddsp_dereverb.dsp.lengths import Lengths
from ddsp_dereverb.networks.convolution import Conv3x3
from ddsp_dereverb.networks.restoration.description import PHASE_BINS
from ddsp_dereverb.networks.tiles import in_tiles
from ddsp_dereverb.networks.trunk import Residual, as_image, frame_marks, own_frames, width_last


def bin_mixer(width: int) -> tuple[nn.Linear, nn.Linear, nn.Sequential]:
    """The layers that squeeze and expand each bin, and the one that mixes all of them between."""
    squeezed = max(width // 12, 1)
    squeeze, expand = nn.Linear(width, squeezed), nn.Linear(squeezed, width)
    across = nn.Sequential(
        nn.Linear(PHASE_BINS * squeezed, 6 * width),
        nn.SiLU(),
        nn.Linear(6 * width, PHASE_BINS * squeezed),
    )
    return squeeze, expand, across


class PhaseHead(nn.Module):
    """Works on the lowest `PHASE_BINS`. A dense layer lets all harmonics agree on one pitch."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.stem = Conv3x3(inputs, width)
        self.squeeze, self.expand, self.across_bins = bin_mixer(width)
        self.refine = nn.Sequential(Residual(width), Residual(width))
        self.output = nn.Linear(width, outputs)

    def predict(self, features: Tensor, marked: Tensor | None) -> tuple[Tensor]:
        hidden = width_last(silu(self.stem(own_frames(as_image(features), marked))))
        frames = self.squeeze(hidden).transpose(1, 2)
        message = self.across_bins(frames.flatten(2)).view_as(frames).transpose(1, 2)
        hidden = as_image(hidden + self.expand(message.contiguous()))
        for layer in self.refine:
            hidden = layer(hidden, marked)
        return (self.output(width_last(hidden)),)

    def forward(self, features: Tensor, counts: Lengths = None) -> Tensor:
        inputs = [width_last(features), frame_marks(counts, features.shape[-1])]
        (outputs,) = in_tiles(self.predict, inputs, 2, features.shape[-1], reach=3)
        return outputs.permute(0, 3, 1, 2)
