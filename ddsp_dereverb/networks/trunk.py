"""The shallow U-Net that the compact core and the restoring network share.

It keeps the fine detail. Its bottleneck alternates three views: a recurrence along time in each
band (decays), a dense layer across the band that all rates share (pitch, voicing), and a
convolution.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from ddsp_dereverb.dsp.lengths import Lengths, held, in_steps, of_rows
from ddsp_dereverb.networks.convolution import Conv3x3
from ddsp_dereverb.networks.recurrence import Recurrent
from ddsp_dereverb.networks.tiles import in_tiles

BAND_STRIDE, FRAME_STRIDE = 4, 2


def as_image(features: Tensor) -> Tensor:
    """From `(batch, band, frame, width)` to what a convolution takes, in its fastest layout."""
    return features.permute(0, 3, 1, 2).contiguous(memory_format=torch.channels_last)


def width_last(image: Tensor) -> Tensor:
    return image.permute(0, 2, 3, 1)


def frame_marks(counts: Lengths, frames: int) -> Tensor | None:
    """`(batch, 1, frame, 1)`: which frames are an item's own, and not its padding."""
    if counts is None:
        return None
    return torch.arange(frames, device=counts.device)[:, None] < counts[:, None, None, None]


def own_frames(image: Tensor, marked: Tensor | None) -> Tensor:
    """With the zeros that a convolution would find beyond the end of each item alone."""
    return image if marked is None else image * marked.mT


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.convolution = Conv3x3(width, width)

    def forward(self, features: Tensor, marked: Tensor | None = None) -> Tensor:
        return features + silu(self.convolution(own_frames(features, marked)))


def band_mixer(width: int, shared_bands: int) -> tuple[nn.Linear, nn.Sequential, nn.Linear]:
    """The layers that squeeze each band, mix the shared ones, and expand each again."""
    squeezed = max(width // 8, 1)
    squeeze = nn.Linear(width, squeezed)
    across = nn.Sequential(
        nn.Linear(shared_bands * squeezed, 3 * width),
        nn.SiLU(),
        nn.Linear(3 * width, shared_bands * squeezed + width),
    )
    return squeeze, across, nn.Linear(squeezed, width)


class Bottleneck(Recurrent):
    """Works on `(batch, band, frame, width)`."""

    def __init__(self, width: int, shared_bands: int) -> None:
        super().__init__()
        self.shared_bands = shared_bands
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.add_recurrence(width)
        self.after_time = nn.Linear(width, width)
        self.squeeze, self.across_bands, self.expand = band_mixer(width, shared_bands)
        self.convolution = Conv3x3(width, width)

    def mix_bands(self, features: Tensor) -> Tensor:
        """Each shared band gets a message of its own, and every band one that is common."""
        bands, width = features.shape[1], features.shape[3]
        shared = self.squeeze(features[:, : self.shared_bands]).transpose(1, 2)
        message = self.across_bands(shared.flatten(2))
        own = message[..., width:].unflatten(2, (self.shared_bands, -1)).transpose(1, 2)
        own = pad(own, (0, 0, 0, 0, 0, bands - self.shared_bands))
        mixed: Tensor = self.expand(own) + message[:, None, :, :width]
        return mixed

    def over_time(self, rows: Tensor, counts: Lengths) -> tuple[Tensor]:
        return (rows + self.after_time(self.recur(self.norms[0](rows), counts)),)

    def over_bands(self, features: Tensor, marked: Tensor | None) -> tuple[Tensor]:
        normed = self.norms[1](features)
        mixed = own_frames(as_image(normed + self.mix_bands(normed)), marked)
        return (features + width_last(silu(self.convolution(mixed))),)

    def forward(self, features: Tensor, counts: Lengths = None) -> Tensor:
        rows, frames = features.flatten(0, 1), features.shape[2]
        (rows,) = in_tiles(self.over_time, [rows, of_rows(counts, len(rows))], 0, len(rows))
        inputs = [rows.view_as(features), frame_marks(counts, frames)]
        return in_tiles(self.over_bands, inputs, 2, frames, reach=1)[0]


class Trunk(nn.Module):
    """From `(batch, feature, band, frame)` to the channels of its `stem`, on the same grid."""

    def __init__(self, stem: nn.Conv2d, shared_bands: int, width: int, blocks: int) -> None:
        super().__init__()
        self.stem, self.shared_bands = stem, shared_bands // BAND_STRIDE
        fine, middle = stem.out_channels, width // 2
        self.halve = nn.Conv2d(fine, middle, (4, 1), stride=(2, 1), padding=(1, 0))
        self.encode = Residual(middle)
        self.quarter = nn.Conv2d(middle, width, 2, stride=2)
        # Bands above the shared ones all take the last row.
        self.place = nn.Parameter(0.1 * torch.randn(self.shared_bands, 1, width))
        self.bottleneck = nn.Sequential(
            *(Bottleneck(width, self.shared_bands) for _ in range(blocks)), nn.LayerNorm(width)
        )
        self.unquarter = nn.ConvTranspose2d(width, middle, 2, stride=2)
        self.decode = Residual(middle)
        self.unhalve = nn.ConvTranspose2d(middle, fine, (2, 1), stride=(2, 1))
        self.finish = Residual(fine)

    def down(self, features: Tensor, marked: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        fine = silu(self.stem(own_frames(as_image(features), marked)))
        middle = self.encode(silu(self.halve(fine)), marked)
        coarse = width_last(self.quarter(middle))
        rows = torch.arange(coarse.shape[1], device=coarse.device).clamp(max=self.shared_bands - 1)
        place = self.place.index_select(0, rows).to(coarse.dtype)
        return width_last(fine), width_last(middle), coarse + place

    def up(
        self, fine: Tensor, middle: Tensor, coarse: Tensor, marked: Tensor | None
    ) -> tuple[Tensor]:
        middle = self.decode(as_image(middle) + self.unquarter(as_image(coarse)), marked)
        return (width_last(self.finish(silu(as_image(fine) + self.unhalve(middle)), marked)),)

    def encoded(self, features: Tensor, counts: Lengths = None) -> Tensor:
        """`counts` are the frames of each item of a padded batch."""
        bands, frames = features.shape[-2:]
        features, counts = held(features, counts), in_steps(counts, FRAME_STRIDE)
        features = pad(features, (0, -frames % FRAME_STRIDE, 0, -bands % BAND_STRIDE), "replicate")
        steps = features.shape[-1] // FRAME_STRIDE
        marked = None if counts is None else frame_marks(counts * FRAME_STRIDE, features.shape[-1])
        *skips, features = in_tiles(self.down, [width_last(features), marked], 2, steps, reach=1)
        *blocks, norm = self.bottleneck
        for block in blocks:
            features = block(features, counts)
        (features,) = in_tiles(self.up, [*skips, norm(features), marked], 2, steps, reach=1)
        return features.permute(0, 3, 1, 2)[..., :bands, :frames]

    forward: Callable[..., Tensor] = encoded
