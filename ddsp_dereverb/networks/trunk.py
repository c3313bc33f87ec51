"""The shallow U-Net that the compact core and the restoring network share.

It keeps the fine detail. Its bottleneck alternates three views: a recurrence along time in each
band (decays), a dense layer across the band that all rates share (pitch, voicing), and a
convolution.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from ddsp_dereverb.networks.convolution import Conv3x3
from ddsp_dereverb.networks.recurrence import Recurrent
from ddsp_dereverb.networks.tiles import in_tiles

BAND_STRIDE, FRAME_STRIDE = 4, 2


def as_image(features: Tensor) -> Tensor:
    """From `(batch, band, frame, width)` to what a convolution takes, in its fastest layout."""
    return features.permute(0, 3, 1, 2).contiguous(memory_format=torch.channels_last)


def width_last(image: Tensor) -> Tensor:
    return image.permute(0, 2, 3, 1)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.convolution = Conv3x3(width, width)

    def forward(self, features: Tensor) -> Tensor:
        return features + silu(self.convolution(features))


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

    def over_time(self, rows: Tensor) -> tuple[Tensor]:
        return (rows + self.after_time(self.recur(self.norms[0](rows))),)

    def over_bands(self, features: Tensor) -> tuple[Tensor]:
        normed = self.norms[1](features)
        normed = normed + self.mix_bands(normed)
        return (features + width_last(silu(self.convolution(as_image(normed)))),)

    def forward(self, features: Tensor) -> Tensor:
        rows = features.flatten(0, 1)
        features = in_tiles(self.over_time, [rows], 0, len(rows))[0].view_as(features)
        return in_tiles(self.over_bands, [features], 2, features.shape[2], reach=1)[0]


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

    def down(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        fine = silu(self.stem(as_image(features)))
        middle = self.encode(silu(self.halve(fine)))
        coarse = width_last(self.quarter(middle))
        rows = torch.arange(coarse.shape[1], device=coarse.device).clamp(max=self.shared_bands - 1)
        place = self.place.index_select(0, rows).to(coarse.dtype)
        return width_last(fine), width_last(middle), coarse + place

    def up(self, fine: Tensor, middle: Tensor, coarse: Tensor) -> tuple[Tensor]:
        middle = self.decode(as_image(middle) + self.unquarter(as_image(coarse)))
        return (width_last(self.finish(silu(as_image(fine) + self.unhalve(middle)))),)

    def encoded(self, features: Tensor) -> Tensor:
        bands, frames = features.shape[-2:]
        features = pad(features, (0, -frames % FRAME_STRIDE, 0, -bands % BAND_STRIDE), "replicate")
        steps = features.shape[-1] // FRAME_STRIDE
        *skips, features = in_tiles(self.down, [width_last(features)], 2, steps, reach=1)
        (features,) = in_tiles(self.up, [*skips, self.bottleneck(features)], 2, steps, reach=1)
        return features.permute(0, 3, 1, 2)[..., :bands, :frames]

    forward: Callable[..., Tensor] = encoded
