"""A core that learns and runs quickly on a CPU.

Bands widen with frequency, so 48 kHz costs about 1.4 times what 8 kHz does. A shallow U-Net
keeps the fine detail. Its bottleneck alternates three views: a recurrence along time in each band
(decays), a dense layer across the band that all rates share (pitch, voicing), and a convolution.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from ddsp_dereverb.dsp.levels import mean_over, sounding_frames
from ddsp_dereverb.dsp.stft import full_precision, power
from ddsp_dereverb.networks.features import SHARED_HZ, band_position, band_weights
from ddsp_dereverb.networks.recurrence import Recurrent

FLOOR = 1e-7
BAND_STRIDE, FRAME_STRIDE = 4, 2


def describe_bands(spectrum: Tensor, pool: Tensor) -> Tensor:
    """`(batch, feature, band, frame)`: log power, and for stereo where the sound sits."""
    if spectrum.shape[1] == 2:
        left, right = spectrum.unbind(1)
        spectrum = torch.stack([left + right, left - right], 1) / 2
    powers = pool @ power(spectrum) + FLOOR
    level = powers.log() / 4
    whitened = level - mean_over(level[:, :1], sounding_frames(powers - FLOOR))
    features = [level / 2 + 0.75, whitened]
    if spectrum.shape[1] == 2:
        cross, total = (
            spectrum[:, :1] * spectrum[:, 1:].conj_physical(),
            powers.sum(1, keepdim=True),
        )
        parts = [2 * (pool @ cross.real), 2 * (pool @ cross.imag).abs(), 2 * powers[:, 1:]]
        features[1] = whitened.clamp(min=-2)
        features += [part / total for part in parts]
    return torch.cat(features, 1)


def mid_side_to_left_right(masks: Tensor) -> Tensor:
    """The left/right matrix that does what a mid/side matrix, of four masks, does."""
    a, b, c, d = (masks / 2).unbind(1)
    return torch.stack([a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d], 1)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, features: Tensor) -> Tensor:
        return features + silu(self.convolution(features))


class Bottleneck(Recurrent):
    """Works on `(batch, band, frame, width)`."""

    def __init__(self, width: int, shared_bands: int) -> None:
        super().__init__()
        self.shared_bands, squeezed = shared_bands, max(width // 8, 1)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.add_recurrence(width)
        self.after_time = nn.Linear(width, width)
        self.squeeze = nn.Linear(width, squeezed)
        self.across_bands = nn.Sequential(
            nn.Linear(shared_bands * squeezed, 3 * width),
            nn.SiLU(),
            nn.Linear(3 * width, shared_bands * squeezed + width),
        )
        self.expand = nn.Linear(squeezed, width)
        self.convolution = nn.Conv2d(width, width, 3, padding=1)

    def mix_bands(self, features: Tensor) -> Tensor:
        """Each shared band gets a message of its own, and every band one that is common."""
        bands, width = features.shape[1], features.shape[3]
        shared = self.squeeze(features[:, : self.shared_bands]).transpose(1, 2)
        message = self.across_bands(shared.flatten(2))
        own = message[..., width:].unflatten(2, (self.shared_bands, -1)).transpose(1, 2)
        own = pad(own, (0, 0, 0, 0, 0, bands - self.shared_bands))
        mixed: Tensor = self.expand(own) + message[:, None, :, :width]
        return mixed

    def forward(self, features: Tensor) -> Tensor:
        history = self.recur(self.norms[0](features).flatten(0, 1))
        features = features + self.after_time(history).view_as(features)
        normed = self.norms[1](features)
        normed = normed + self.mix_bands(normed)
        return features + silu(self.convolution(normed.permute(0, 3, 1, 2))).permute(0, 2, 3, 1)


class CompactCore(nn.Module):
    def __init__(self, channels: int, frame: float, width: int = 64, blocks: int = 3) -> None:
        super().__init__()
        self.nominal_hz = 1 / frame
        self.shared_bands = int(band_position(0.98 * SHARED_HZ, self.nominal_hz)) // BAND_STRIDE
        fine, middle = width // 4, width // 2
        self.stem = nn.Conv2d(2 if channels == 1 else 7, fine, (5, 3), padding=(2, 1))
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
        self.output = nn.Linear(fine, channels**2)

    def logits(self, features: Tensor) -> Tensor:
        bands, frames = features.shape[-2:]
        features = pad(features, (0, -frames % FRAME_STRIDE, 0, -bands % BAND_STRIDE), "replicate")
        fine = silu(self.stem(features.contiguous(memory_format=torch.channels_last)))
        middle = self.encode(silu(self.halve(fine)))
        coarse = self.quarter(middle).permute(0, 2, 3, 1)
        rows = torch.arange(coarse.shape[1], device=coarse.device).clamp(max=self.shared_bands - 1)
        coarse = self.bottleneck(coarse + self.place.index_select(0, rows).to(coarse.dtype))
        middle = self.decode(middle + self.unquarter(coarse.permute(0, 3, 1, 2)))
        fine = self.finish(silu(fine + self.unhalve(middle)))
        logits: Tensor = self.output(fine.permute(0, 2, 3, 1))
        return logits.permute(0, 3, 1, 2)[..., :bands, :frames]

    def forward(self, spectrum: Tensor, spacing_hz: float) -> Tensor:
        spread = band_weights(spectrum.shape[-2], spacing_hz, self.nominal_hz, spectrum)
        with full_precision(spectrum):
            pool = spread / spread.sum(1, keepdim=True).clamp(min=1e-3)
            features = describe_bands(spectrum, pool)
        logits = self.logits(features).to(features.dtype)
        with full_precision(spectrum):
            # Gains up to 1.5 can refill what a reflection cancelled; the shift starts them at 0.5.
            masks = 1.5 * torch.sigmoid(2 * logits[:, :1] - math.log(2))
            if spectrum.shape[1] == 2:
                masks = mid_side_to_left_right(torch.cat([masks, masks * logits[:, 1:]], 1))
            # Frame by frame in memory, as the spectrum that they multiply is.
            return (masks.mT @ spread).mT
