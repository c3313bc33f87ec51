"""The learnt layers: a trunk over all bands, and a head for the bins whose phase is restored."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from ddsp_dereverb.networks.compact import BAND_STRIDE, FRAME_STRIDE, Bottleneck, Residual
from ddsp_dereverb.networks.restoration.description import FEATURES, PHASE_BINS


def channels_last(features: Tensor) -> Tensor:
    return features.contiguous(memory_format=torch.channels_last)


class Trunk(nn.Module):
    """A shallow U-Net from `(batch, FEATURES, band, frame)` to `fine` channels on the same grid."""

    def __init__(self, shared_bands: int, fine: int, width: int, blocks: int) -> None:
        super().__init__()
        self.shared_rows, middle = shared_bands // BAND_STRIDE, width // 2
        self.stem = nn.Conv2d(FEATURES, fine, 3, padding=1)
        self.halve = nn.Conv2d(fine, middle, (4, 1), stride=(2, 1), padding=(1, 0))
        self.encode = Residual(middle)
        self.quarter = nn.Conv2d(middle, width, 2, stride=2)
        # Bands above the shared ones all take the last row.
        self.place = nn.Parameter(0.1 * torch.randn(self.shared_rows, 1, width))
        self.bottleneck = nn.Sequential(
            *(Bottleneck(width, self.shared_rows) for _ in range(blocks)), nn.LayerNorm(width)
        )
        self.unquarter = nn.ConvTranspose2d(width, middle, 2, stride=2)
        self.decode = Residual(middle)
        self.unhalve = nn.ConvTranspose2d(middle, fine, (2, 1), stride=(2, 1))
        self.finish = Residual(fine)

    def forward(self, features: Tensor) -> Tensor:
        bands, frames = features.shape[-2:]
        features = pad(features, (0, -frames % FRAME_STRIDE, 0, -bands % BAND_STRIDE), "replicate")
        fine = silu(self.stem(channels_last(features)))
        middle = self.encode(silu(self.halve(fine)))
        coarse = self.quarter(middle).permute(0, 2, 3, 1)
        rows = torch.arange(coarse.shape[1], device=coarse.device).clamp(max=self.shared_rows - 1)
        coarse = self.bottleneck(coarse + self.place.index_select(0, rows).to(coarse.dtype))
        middle = self.decode(middle + self.unquarter(coarse.permute(0, 3, 1, 2)))
        fine = self.finish(silu(fine + self.unhalve(middle)))
        return fine[..., :bands, :frames]


class PhaseHead(nn.Module):
    """Works on the lowest `PHASE_BINS`. A dense layer lets all harmonics agree on one pitch."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        squeezed = max(width // 12, 1)
        self.stem = nn.Conv2d(inputs, width, 3, padding=1)
        self.squeeze, self.expand = nn.Linear(width, squeezed), nn.Linear(squeezed, width)
        self.across_bins = nn.Sequential(
            nn.Linear(PHASE_BINS * squeezed, 6 * width),
            nn.SiLU(),
            nn.Linear(6 * width, PHASE_BINS * squeezed),
        )
        self.refine = nn.Sequential(Residual(width), Residual(width))
        self.output = nn.Linear(width, outputs)

    def forward(self, features: Tensor) -> Tensor:
        hidden = silu(self.stem(channels_last(features))).permute(0, 2, 3, 1)
        frames = self.squeeze(hidden).transpose(1, 2)
        message = self.across_bins(frames.flatten(2)).view_as(frames).transpose(1, 2)
        hidden = self.refine((hidden + self.expand(message.contiguous())).permute(0, 3, 1, 2))
        outputs: Tensor = self.output(hidden.permute(0, 2, 3, 1))
        return outputs.permute(0, 3, 1, 2)
