"""Finds the music and the speech in a recording."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, normalize, pad

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.curves import by_samples
from ddsp_dereverb.dsp.lengths import (
    GivenLengths,
    Lengths,
    at_rate,
    checked_batch,
    held,
    in_steps,
    within,
)
from ddsp_dereverb.dsp.levels import TINY, peak_scale, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, full_precision, power
from ddsp_dereverb.networks.features import local_mean
from ddsp_dereverb.networks.layers import Recurrent

RATE = 8000
# Long frames show the steady partials of notes. The bins reach from 60 Hz to 3.5 kHz.
MUSIC_STFT, BINS = STFT(0.064, 0.032), slice(4, 228)
# In frames: how long a note holds, when a beat comes again, and when a bar does.
LAG_EDGES = (2, 7, 28, 72)
REPEAT_FEATURES = 3 * (len(LAG_EDGES) - 1)
LIKENESS_FRAMES, FRAME_STRIDE = 25, 4


def likeness(frames: Tensor, lags: int) -> Tensor:
    """`(batch, lag, frame)` correlations of `(batch, freq, frame)` values with later frames."""
    count, rows = frames.shape[-1], normalize(frames.mT, dim=-1, eps=1e-3)
    chunks = pad(rows, (0, 0, 0, -count % lags + lags)).unflatten(1, (-1, lags))
    products = chunks[:, :-1] @ torch.cat([chunks[:, :-1], chunks[:, 1:]], 2).mT
    # Rows that are one longer turn the diagonals into columns.
    skewed = pad(products.flatten(2), (0, lags)).unflatten(2, (lags, -1))[..., :lags]
    return skewed.flatten(1, 2)[:, :count].mT


def repetition(whitened: Tensor, counts: Lengths = None) -> Tensor:
    """`(batch, REPEAT_FEATURES, step)`: how far the sound holds and repeats, in any genre."""
    found = []
    both_ways = torch.cat([whitened, whitened.flip(-1)])
    later, earlier = likeness(both_ways, LAG_EDGES[-1]).chunk(2)
    alike = torch.cat([held(later, counts), held(earlier.flip(-1), counts)])
    alike = pad(alike, (LIKENESS_FRAMES // 2,) * 2, "replicate")
    alike = avg_pool1d(alike, LIKENESS_FRAMES, FRAME_STRIDE)
    for low, high in pairwise(LAG_EDGES):
        part = alike[:, low:high]
        found += [part.amax(1), -part.amin(1), part.diff(dim=1).abs().mean(1) * 4]
    return 4 * torch.maximum(*torch.stack(found, 1).chunk(2))


class MusicNetwork(Recurrent):
    """`(batch, channel, time)` audio to `(batch, 2, time)` log odds of music, and of speech.

    Both can be there at once, and in noise alone neither is. Its convolutions treat all pitches
    alike, and a recurrence joins their findings over time with measures of repetition.

    >>> MusicNetwork()(torch.randn(3, 1, 16_000), 16_000).shape
    torch.Size([3, 2, 16000])
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.settings: dict[str, Any] = {"width": width}
        convolutions = (
            nn.Conv2d(2, width // 2, 5, (2, 1), 2),
            nn.Conv2d(width // 2, width, (5, 3), 2, (2, 1)),
            nn.Conv2d(width, width, 3, 2, 1),
            nn.Conv2d(width, 2 * width, 3, (2, 1), 1),
        )
        self.patterns = nn.ModuleList(layer for each in convolutions for layer in (each, nn.SiLU()))
        self.summary = nn.Sequential(nn.LayerNorm(4 * width), nn.Linear(4 * width, 2 * width))
        self.repeats = nn.Linear(REPEAT_FEATURES, 2 * width)
        self.add_recurrence(2 * width)
        self.output = nn.Linear(2 * width, 2)

    def describe(self, audio: Tensor, rate: int, lengths: Lengths = None) -> Tensor:
        low = resample(audio / peak_scale(audio), rate, RATE, lengths)
        density = power(MUSIC_STFT(low, RATE)[..., BINS, :]).mean(1)
        sounding = sounding_frames(density[:, None])[:, 0]
        loudness = local_mean(density.mean(1, keepdim=True), sounding) + TINY
        level = (density / loudness + 1e-5).log() / 4
        return torch.stack([level + 1, 2 * (level - local_mean(level, sounding))], 1)

    def forward(self, audio: Tensor, rate: int, *, lengths: GivenLengths = None) -> Tensor:
        (audio, own), dtype = checked_batch(audio, rate, lengths, 3), self.output.weight.dtype
        counts = MUSIC_STFT.frames(at_rate(own, rate, RATE), RATE)
        with full_precision(audio):
            features = within(self.describe(audio, rate, own), counts)
            repeats = repetition(features[:, 1].clamp(min=-1.5), counts)
        found = features.to(dtype).contiguous(memory_format=torch.channels_last)
        for layer in self.patterns:
            if isinstance(layer, nn.Conv2d):
                found, counts = within(found, counts), in_steps(counts, layer.stride[1])
            found = layer(found)
        frames = self.summary(torch.cat([found.mean(2), found.amax(2)], 1).mT)
        frames = frames + self.repeats(repeats.mT.to(dtype))
        odds = self.output(self.recur(frames, counts)).mT.to(audio.dtype)
        step = round(FRAME_STRIDE * MUSIC_STFT.hop * rate)
        return within(by_samples(odds, step, audio.shape[-1], 0, counts), own)
