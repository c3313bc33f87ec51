"""Finding a sweep in a recording without knowing which was played."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import STFT, power

GLIDE_STFT = STFT(0.032, 0.008)
# A room holds each tone for a while, so only what exceeds these last frames is new.
MEMORY_FRAMES = 12
# From one new tone to the next: octaves onwards and back, and seconds.
LONGEST_STEP, STEP_BACK, LONGEST_WAIT = 0.45, 0.08, 0.5
# A voice glides too, but less far, and a drum or a bird does so in a moment.
LEAST_OCTAVES, LEAST_SECONDS, LEAST_TONES = 1.7, 0.15, 14
# Syllables can line up by chance, but then with this many tones at most, and with gaps.
MOST_CHANCE_TONES = 40


class Glide(NamedTuple):
    """A tone that moves one way, through `hz` at the times `seconds`."""

    seconds: Tensor
    hz: Tensor

    @property
    def rises(self) -> bool:
        return bool(self.hz[-1] > self.hz[0])


def new_tones(density: Tensor, hz: Tensor) -> tuple[Tensor, Tensor]:
    """The frames of a `(freq, frame)` power that bring one new tone, and the bin of each."""
    before = max_pool1d(pad(density, (MEMORY_FRAMES, 0)), MEMORY_FRAMES, 1)[:, :-1]
    noise = avg_pool1d(density, 4, ceil_mode=True).median(-1, keepdim=True).values
    new = (density - before - 10 * noise).clamp(min=0)
    strength, bins = new.max(0)
    near = (hz[:, None] - hz[bins]).abs() <= 0.15 * hz[bins] + 1.5 * (hz[1] - hz[0])
    alone = (new * near).sum(0) > 0.7 * new.sum(0)
    frames = (alone & (strength > 1e-6 * density.max())).nonzero()[:, 0]
    return frames, bins[frames]


def runs(seconds: list[float], hz: list[float], sign: int) -> list[list[int]]:
    """The indices of each series of tones that move one way. A stray one begins its own series."""
    # In the bass, a single bin is a wide step, and takes a slow sweep a while.
    octaves = [sign * math.log2(tone + 250) for tone in hz]
    found: list[list[int]] = []
    growing: list[list[int]] = []
    last_chance: list[float] = []  # for the series that each tone ends
    for index, (time, pitch) in enumerate(zip(seconds, octaves, strict=True)):
        growing = [run for run in growing if time <= last_chance[run[-1]]]
        fitting = [run for run in growing if -STEP_BACK <= pitch - octaves[run[-1]] <= LONGEST_STEP]
        longest: list[int] = max(fitting, key=len, default=[])
        if not longest:
            found.append(longest)
            growing.append(longest)
        longest.append(index)
        wait = 0.12 + 0.15 * (time - seconds[longest[0]]) + 80 / hz[index]
        last_chance.append(time + min(wait, LONGEST_WAIT))
    return found


def is_sweep(glide: Glide) -> bool:
    """Whether it goes far at one pace, in hertz or in octaves, as a melody or a siren does not."""
    count, seconds = len(glide.hz), float(glide.seconds[-1] - glide.seconds[0])
    wide = (glide.hz[-1] / glide.hz[0]).log2().abs() >= LEAST_OCTAVES
    dense = count > min(MOST_CHANCE_TONES, 0.6 * seconds / GLIDE_STFT.hop)
    even = torch.corrcoef(torch.stack([*glide, glide.hz.log2()]))[0, 1:].abs().max() > 0.99
    return bool(wide and dense and even and seconds >= LEAST_SECONDS)


def find_glides(audio: Tensor, rate: int) -> tuple[list[Glide], float]:
    """The sweeps in `(time,)` audio, and their share of its energy above the noise."""
    density, hz = power(GLIDE_STFT(audio, rate))[2:], GLIDE_STFT.frequencies(rate, audio)[2:]
    frames, bins = new_tones(density, hz)
    seconds, tones = frames * GLIDE_STFT.seconds_per_frame(rate), hz[bins]
    glides, swept = [], torch.zeros(density.shape[-1], dtype=torch.bool)
    for sign in (1, -1):
        for run in runs(seconds.tolist(), tones.tolist(), sign):
            if len(run) >= LEAST_TONES and is_sweep(glide := Glide(seconds[run], tones[run])):
                glides.append(glide)
                swept[frames[run[0]] : frames[run[-1]] + MEMORY_FRAMES] = True
    energy = density.sum(0)
    energy = (energy - energy.quantile(0.1)).clamp(min=0)
    return glides, float(energy[swept].sum() / (energy.sum() + TINY))
