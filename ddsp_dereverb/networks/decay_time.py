"""A small network that hears a room's reverberation time, per octave, in ordinary sound."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ddsp_dereverb.dsp.lengths import GivenLengths, checked_batch, in_steps, marks, within
from ddsp_dereverb.dsp.levels import TINY, mean_over, peak_scale, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, full_precision, power

OCTAVES_HZ = (125.0, 250.0, 500.0, 1000.0, 2000.0, 4000.0)
BAND_STFT = STFT(0.032, 0.016)
BANDS, LOWEST_HZ, HIGHEST_HZ = 48, 80.0, 3800.0


def band_powers(audio: Tensor, rate: int) -> Tensor:
    """`(batch, 1, band, frame)` of unit mean, in mel-like bands that every rate covers."""
    density = power(BAND_STFT(audio / peak_scale(audio), rate)).mean(1, keepdim=True)
    warped = (BAND_STFT.frequencies(rate, density) + 800).log()
    low, high = math.log(LOWEST_HZ + 800), math.log(HIGHEST_HZ + 800)
    position = (warped - low) / (high - low) * (BANDS - 1)
    bands = (1 - (position - torch.arange(BANDS, device=audio.device)[:, None]).abs()).clamp(min=0)
    powers = bands / bands.sum(1, keepdim=True) @ density
    return powers / (mean_over(powers.mean(2, keepdim=True), sounding_frames(powers)) + TINY)


class DecayTimeNetwork(nn.Module):
    """`(..., channel, time)` audio to `(..., 2, octave)`: log T60, and the log of its likely error.

    Convolutions look for decays over about two seconds. Attention then pools them over the clip,
    so a longer clip gives a steadier answer.

    The octaves are `OCTAVES_HZ`. The first row is ln(T60 / 1 s), and the second is ln(b) for a
    Laplace distribution of scale b around it, as `DecayTimeLoss` trains them.

    Example:
        >>> seconds, error = DecayTimeNetwork(width=16)(torch.randn(1, 16_000), 8000).exp()
        >>> seconds.shape
        torch.Size([6])
    """

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.settings: dict[str, Any] = {"width": width}
        sizes = (2, width // 4, width // 2, 3 * width // 4, width, width)
        strides = ((1, 2), (2, 1), (2, 2), (2, 2), (1, 2))
        self.convolutions = nn.ModuleList(
            nn.Conv2d(sizes[index], sizes[index + 1], (3, 5), stride, (1, 2))
            for index, stride in enumerate(strides)
        )
        self.norms = nn.ModuleList(nn.LayerNorm(size) for size in sizes[1:])
        self.context = nn.Conv1d(width * BANDS // 8, 2 * width, 3, padding=1)
        self.attention = nn.Linear(2 * width, 2 * width)
        self.head = nn.Sequential(
            nn.Linear(4 * width, 2 * width), nn.SiLU(), nn.Linear(2 * width, 2 * len(OCTAVES_HZ))
        )

    def forward(self, audio: Tensor, rate: int, *, lengths: GivenLengths = None) -> Tensor:
        items, own = checked_batch(audio, rate, lengths)
        with full_precision(audio):
            powers, counts = band_powers(items, rate), BAND_STFT.frames(own, rate)
        sounding, level = sounding_frames(powers), (powers + 1e-7).log() / 4
        features = torch.cat([level / 2 + 0.5, level - mean_over(level, sounding)], 1)
        # Leaving out the moments around a cut keeps it from passing for a very fast decay.
        cuts = within(1 - sounding[:, 0], counts)
        clear = 1 - nn.functional.max_pool1d(cuts, 49, 16, 24).to(self.attention.weight)
        features = features.to(self.attention.weight.dtype, memory_format=torch.channels_last)
        for convolution, norm in zip(self.convolutions, self.norms, strict=True):
            assert isinstance(convolution, nn.Conv2d)
            features = convolution(within(features, counts))
            features = silu(norm(features.permute(0, 2, 3, 1))).permute(0, 3, 1, 2)
            counts = in_steps(counts, convolution.stride[1])
        moments = silu(self.context(within(features, counts).flatten(1, 2))).mT
        attention, clear = self.attention(moments) + 20 * (clear.mT - 1), within(clear, counts)
        if counts is not None:
            attention = attention.masked_fill(~marks(counts, clear).mT, -torch.inf)
        weights = attention.softmax(1)
        pooled = torch.cat([(moments * weights).sum(1), mean_over(moments.mT, clear)[..., 0]], 1)
        estimate: Tensor = self.head(pooled).to(powers.dtype)
        return estimate.reshape(*audio.shape[:-2], 2, len(OCTAVES_HZ)) - 0.5
