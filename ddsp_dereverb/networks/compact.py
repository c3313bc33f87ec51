"""A core that learns and runs quickly on a CPU.

Bands widen with frequency, so 48 kHz costs about 1.4 times what 8 kHz does.
"""

import math

import torch
from torch import Tensor

from ddsp_dereverb.dsp.lengths import Lengths
from ddsp_dereverb.dsp.levels import mean_over, sounding_frames
from ddsp_dereverb.dsp.products import linear
from ddsp_dereverb.dsp.stft import Parts, Spectrum, full_precision, power
from ddsp_dereverb.networks.features import SHARED_HZ, band_position, triangles
from ddsp_dereverb.networks.layers import Dense, FrameConv
from ddsp_dereverb.networks.trunk import Trunk, width_last

FLOOR = 1e-7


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
