"""The shallow U-Net that the compact core and the restoring network share, and the phase head.

It keeps the fine detail. Its bottleneck alternates three views: a recurrence along time in each
band (decays), a dense layer across the band that all rates share (pitch, voicing), and a
convolution.

Images are `(batch, width, band, frame)`, and features `(batch, frame, band, width)`. Both lie in
memory in the second order, so that no layer and no tile has to rearrange them.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from ddsp_dereverb.dsp.lengths import Lengths, held, in_steps, of_rows
from ddsp_dereverb.networks.layers import (
    Conv3x3,
    Dense,
    FrameConv,
    FrameUpsampling,
    Recurrent,
    Tiles,
)

BAND_STRIDE, FRAME_STRIDE = 4, 2


def as_image(features: Tensor) -> Tensor:
    return features.contiguous().permute(0, 3, 2, 1)


def width_last(image: Tensor) -> Tensor:
    return image.permute(0, 3, 2, 1)


def frame_marks(counts: Lengths, frames: int) -> Tensor | None:
    """`(batch, frame, 1, 1)`: which frames are an item's own, and not its padding."""
    if counts is None:
        return None
    return (torch.arange(frames, device=counts.device) < counts[:, None])[..., None, None]


def own_frames(image: Tensor, marked: Tensor | None) -> Tensor:
    """With the zeros that a convolution would find beyond the end of each item alone."""
    return image if marked is None else as_image(width_last(image) * marked)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.convolution = Conv3x3(width, width)

    def forward(self, features: Tensor, marked: Tensor | None = None) -> Tensor:
        return silu(self.convolution(own_frames(features, marked))).add_(features)


def band_mixer(width: int, shared_bands: int) -> tuple[Dense, nn.Sequential, Dense]:
    """The layers that squeeze each band, mix the shared ones, and expand each again."""
    squeezed = max(width // 8, 1)
    squeeze = Dense(width, squeezed)
    across = nn.Sequential(
        Dense(shared_bands * squeezed, 3 * width),
        nn.SiLU(),
        Dense(3 * width, shared_bands * squeezed + width),
    )
    return squeeze, across, Dense(squeezed, width)


def band_messages(block: Any, features: Tensor) -> Tensor:
    """From a `band_mixer`: each shared band gets a message of its own, and all get a common one."""
    bands, width = features.shape[2:]
    message = block.across_bands(block.squeeze(features[:, :, : block.shared_bands]).flatten(2))
    own = message[..., width:].unflatten(2, (block.shared_bands, -1))
    own = pad(own, (0, 0, 0, bands - block.shared_bands))
    return block.expand(own) + message[:, :, None, :width]


class Bottleneck(Recurrent):
    """Works on `(batch, frame, band, width)`."""

    def __init__(self, width: int, shared_bands: int) -> None:
        super().__init__()
        self.shared_bands = shared_bands
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.add_recurrence(width)
        self.after_time = Dense(width, width)
        self.squeeze, self.across_bands, self.expand = band_mixer(width, shared_bands)
        self.convolution = Conv3x3(width, width)

    def over_time(self, features: Tensor, counts: Lengths) -> Tensor:
        by_band = self.norms[0](features).transpose(1, 2)
        rows = by_band.flatten(0, 1)
        # The shape is spelt out, since an exported LSTM loses track of its length.
        return self.recur(rows, of_rows(counts, len(rows))).reshape(by_band.shape).transpose(1, 2)

    def over_bands(self, features: Tensor, history: Tensor, marked: Tensor | None) -> Tensor:
        features = self.after_time(history) + features
        normed = self.norms[1](features)
        mixed = own_frames(as_image(band_messages(self, normed).add_(normed)), marked)
        return width_last(silu(self.convolution(mixed))).add_(features)

    def forward(self, features: Tensor, counts: Lengths = None) -> Tensor:
        frames = features.shape[1]
        inputs = features, self.over_time(features, counts), frame_marks(counts, frames)
        return Tiles(self, features, frames, reach=1).map(self.over_bands, *inputs)


class Trunk(nn.Module):
    """From `(batch, feature, band, frame)` to the channels of its `stem`, on the same grid."""

    def __init__(self, stem: FrameConv, shared_bands: int, width: int, blocks: int) -> None:
        super().__init__()
        self.stem, self.shared_bands = stem, shared_bands // BAND_STRIDE
        fine, middle = stem.out_channels, width // 2
        self.halve = FrameConv(fine, middle, (4, 1), stride=(2, 1), padding=(1, 0))
        self.encode = Residual(middle)
        self.quarter = FrameConv(middle, width, 2, stride=2)
        # Bands above the shared ones all take the last row.
        self.place = nn.Parameter(0.1 * torch.randn(self.shared_bands, 1, width))
        self.bottleneck = nn.ModuleList(Bottleneck(width, self.shared_bands) for _ in range(blocks))
        self.bottleneck.append(nn.LayerNorm(width))
        self.unquarter = FrameUpsampling(width, middle, (2, 2))
        self.decode = Residual(middle)
        self.unhalve = FrameUpsampling(middle, fine, (2, 1))
        self.finish = Residual(fine)

    def down(self, features: Tensor, marked: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        fine = silu(self.stem(own_frames(as_image(features), marked)))
        middle = self.encode(silu(self.halve(fine)), marked)
        coarse = width_last(self.quarter(middle))
        rows = torch.arange(coarse.shape[2], device=coarse.device).clamp(max=self.shared_bands - 1)
        place = self.place.index_select(0, rows)[:, 0].to(coarse.dtype)
        return width_last(fine), width_last(middle), coarse + place

    def up(self, fine: Tensor, middle: Tensor, coarse: Tensor, marked: Tensor | None) -> Tensor:
        coarse = self.bottleneck[-1](coarse)
        middle = self.decode(self.unquarter(as_image(coarse)) + as_image(middle), marked)
        fine = silu(self.unhalve(middle) + as_image(fine))
        return width_last(self.finish(fine, marked))

    def forward(self, features: Tensor, counts: Lengths = None) -> Tensor:
        """`counts` are the frames of each item of a padded batch."""
        bands, frames = features.shape[-2:]
        features, counts = held(features, counts), in_steps(counts, FRAME_STRIDE)
        # By division, since a remainder makes the sizes of an exported graph slow to work out.
        steps = (frames + FRAME_STRIDE - 1) // FRAME_STRIDE
        filling = 0, steps * FRAME_STRIDE - frames, 0, -bands % BAND_STRIDE
        features = pad(features, filling, "replicate")
        marked = None if counts is None else frame_marks(counts * FRAME_STRIDE, features.shape[-1])
        tiles = Tiles(self, features, steps, 2, self.stem.out_channels / features.shape[1] / 2)
        # The skips stay in their tiles, each of which is freed once it has been used.
        skips = [list(self.down(*each)) for each in tiles.cut(width_last(features), marked)]
        features = tiles.joined(each.pop() for each in skips)
        for block in list(self.bottleneck)[:-1]:
            features = block(features, counts)
        seen = tiles.joined(self.up(*skips.pop(0), *x) for x in tiles.cut(features, marked))
        return width_last(seen[:, :frames, :bands])


def bin_mixer(width: int, bins: int) -> tuple[Dense, Dense, nn.Sequential]:
    """The layers that squeeze and expand each bin, and the one that mixes all of them between."""
    squeezed = max(width // 12, 1)
    squeeze, expand, whole = Dense(width, squeezed), Dense(squeezed, width), bins * squeezed
    across = nn.Sequential(Dense(whole, 6 * width), nn.SiLU(), Dense(6 * width, whole))
    return squeeze, expand, across


class PhaseHead(nn.Module):
    """Works on the lowest `bins`. A dense layer lets all harmonics agree on one pitch."""

    def __init__(self, inputs: int, width: int, outputs: int, bins: int) -> None:
        super().__init__()
        self.stem = Conv3x3(inputs, width)
        self.squeeze, self.expand, self.across_bins = bin_mixer(width, bins)
        self.refine = nn.ModuleList(Residual(width) for _ in range(2))
        self.output = Dense(width, outputs)

    def predict(self, seen: Tensor, masked: Tensor, marked: Tensor | None) -> Tensor:
        features = as_image(torch.cat([seen, masked.to(seen.dtype)], -1))
        hidden = width_last(silu(self.stem(own_frames(features, marked))))
        squeezed = self.squeeze(hidden)
        message = self.across_bins(squeezed.flatten(2)).view_as(squeezed)
        hidden = as_image(self.expand(message) + hidden)
        for layer in self.refine:
            hidden = layer(hidden, marked)
        return self.output(width_last(hidden))

    def forward(self, seen: Tensor, masked: Tensor, counts: Lengths = None) -> Tensor:
        """From two images of the lowest bins: the trunk's, and one of the masked sound."""
        frames = seen.shape[-1]
        inputs = width_last(seen), width_last(masked), frame_marks(counts, frames)
        return as_image(Tiles(self, seen, frames, reach=3).map(self.predict, *inputs))
