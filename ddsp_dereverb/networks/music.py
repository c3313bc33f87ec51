"""Finds the stretches of a recording that are music with no speech."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.levels import TINY, peak_scale, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, full_precision, power, waveform
from ddsp_dereverb.networks.recurrence import Recurrent
from ddsp_dereverb.networks.restoration.description import local_mean

RATE = 8000
# Long frames show the steady partials of notes. The bins reach from 60 Hz to 3.5 kHz.
MUSIC_STFT, BINS = STFT(0.064, 0.032), slice(4, 228)


class MusicNetwork(Recurrent):
    """`(batch, channel, time)` audio to `(batch, 1, time)` log odds of music with no speech.

    Speech over music, and noise alone, both count as not that. Its convolutions treat all pitches
    alike, and a recurrence joins their findings over time.

    >>> MusicNetwork()(torch.randn(2, 1, 16_000), 16_000).shape
    torch.Size([2, 1, 16000])
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.settings: dict[str, Any] = {"width": width}
        self.patterns = nn.Sequential(
            nn.Conv2d(2, width // 2, 5, (2, 1), 2),
            nn.SiLU(),
            nn.Conv2d(width // 2, width, (5, 3), 2, (2, 1)),
            nn.SiLU(),
            nn.Conv2d(width, width, 3, 2, 1),
            nn.SiLU(),
            nn.Conv2d(width, 2 * width, 3, (2, 1), 1),
            nn.SiLU(),
        )
        self.summary = nn.Sequential(nn.LayerNorm(4 * width), nn.Linear(4 * width, 2 * width))
        self.add_recurrence(2 * width)
        self.output = nn.Linear(2 * width, 1)

    def describe(self, audio: Tensor, rate: int) -> Tensor:
        low = resample(audio / peak_scale(audio), rate, RATE)
        density = power(MUSIC_STFT(low, RATE)[..., BINS, :]).mean(1)
        sounding = sounding_frames(density[:, None])[:, 0]
        loudness = local_mean(density.mean(1, keepdim=True), sounding) + TINY
        level = (density / loudness + 1e-5).log() / 4
        return torch.stack([level + 1, 2 * (level - local_mean(level, sounding))], 1)

    def forward(self, audio: Tensor, rate: int) -> Tensor:
        audio = waveform(audio, 3)
        with full_precision(audio):
            features = self.describe(audio, rate).to(self.output.weight.dtype)
        found = self.patterns(features.contiguous(memory_format=torch.channels_last))
        frames = self.summary(torch.cat([found.mean(2), found.amax(2)], 1).mT)
        odds = self.output(self.recur(frames)).mT.to(audio.dtype)
        return interpolate(odds, audio.shape[-1], mode="linear")
