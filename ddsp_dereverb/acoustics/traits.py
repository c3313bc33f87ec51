"""The traits that tell sounds apart: how they begin, their pitch, and whether they glide."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.curves import moving_mean
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.stft import STFT, power

RATE = 16_000
SHAPE_STFT = STFT(0.048, 0.012)
EDGES_HZ = (150, 400, 800, 1600, 3200, 8001)
# The reverberation of a hall can build up for this many frames.
BUILD_UP = 7
# Reverberation measures about 0.11, a clap up to 0.2, and talk in a room 0.15 to 0.7.
FAINT_PITCH, CLEAR_PITCH = 0.16, 0.22
INSTANT_SECONDS = 0.003

GLIDE_STFT = STFT(0.032, 0.008)
# A room holds each tone for a while, so only what exceeds these last frames is new.
MEMORY_FRAMES = 12
# From one new tone to the next: octaves onwards and back, and seconds.
LONGEST_STEP, STEP_BACK, LONGEST_WAIT = 0.45, 0.08, 0.5
# A voice glides too, but less far, and a drum or a bird does so in a moment.
LEAST_OCTAVES, LEAST_SECONDS, LEAST_TONES = 1.7, 0.15, 14
# Syllables can line up by chance, but then with this many tones at most, and with gaps.
MOST_CHANCE_TONES = 40

GLANCE_FRAME = 0.032  # seconds
# In bins: single ones from 60 Hz, and then quarters of an octave up to 8 kHz.
GLANCE_EDGES = np.unique(np.geomspace(2, 256, 29).round().astype(int))


class Shape(NamedTuple):
    attack: float  # seconds from the first sound to nearly the full level
    swell: float  # the share of each octave's energy that comes from rising again after a fall
    pitch: float  # how evenly spaced the partials are, from 0 to about 1
    seconds: float  # within 20 dB of the loudest moment

    @property
    def is_voiced(self) -> bool:
        """A bell has a pitch too, but starts at once and only fades. An echo has no pitch."""
        if self.attack < INSTANT_SECONDS:
            return self.swell > 0.02 and self.pitch > (0.18 if self.swell < 0.3 else FAINT_PITCH)
        if self.swell > 0.4 and self.seconds > 1:
            return self.pitch > 0.14
        return self.pitch > (FAINT_PITCH if self.swell > 0.02 else CLEAR_PITCH)

    @property
    def may_be_impulse(self) -> bool:
        return not self.is_voiced and (self.attack < INSTANT_SECONDS or self.swell < 0.15)

    @property
    def is_clap(self) -> bool:
        """Beyond doubt, as a sound must be to be picked out of talk."""
        if self.attack < 0.005 and self.swell < 0.005:
            return self.pitch < CLEAR_PITCH
        return self.attack < 0.03 and self.swell < 0.02 and self.pitch < 0.15


def for_listening(audio: Tensor, rate: int) -> Tensor:
    """The loudest channel of `(channel, time)` audio, at `RATE` and on the CPU."""
    audio = (audio.detach() / peak_scale(audio)).float().cpu()
    audio = audio - audio.median(-1, keepdim=True).values
    loudest = resample(audio[audio.square().sum(-1).argmax()], rate, RATE)
    return loudest / (loudest.abs().max() + TINY)


def first(marks: Tensor) -> int:
    return int(marks.byte().argmax())


def attack_seconds(audio: Tensor) -> float:
    size = RATE // 500
    energy = avg_pool1d((audio[1:] - 0.9 * audio[:-1]).square()[None], size)[0]
    # Noise that is nearly as loud is not the start of the sound.
    onset = (0.02 * energy.max()).maximum(8 * energy.median()).minimum(0.4 * energy.max())
    return (first(energy >= 0.4 * energy.max()) - first(energy >= onset)) * size / RATE


def pitch_strength(density: Tensor) -> float:
    """The mean peak of the autocorrelation of whitened `(freq, frame)` frames, for 70 to 500 Hz."""
    magnitude = density[:110].sqrt().T
    ripple = (magnitude / (moving_mean(magnitude, 8) + TINY) - 1)[:, 4:]
    size = 2 * (len(density) - 1)
    lags = torch.fft.irfft(pad(ripple, (4, 0)), size)[:, RATE // 500 : RATE // 70]
    return float(lags.amax(-1).mean()) * size / 2 / ripple.shape[-1]


def shape_of(audio: Tensor) -> Shape:
    """Of audio from `for_listening`."""
    audio = pad(audio, (RATE // 20, RATE // 20))
    density, hz = power(SHAPE_STFT(audio, RATE)), SHAPE_STFT.frequencies(RATE, audio)
    edges = torch.tensor(EDGES_HZ)[:, None]
    bands = moving_mean(((hz >= edges[:-1]) & (hz < edges[1:])).float() @ density, 1)
    if bands.shape[-1] > 30:
        bands = (bands - 3 * bands[:, 8:-8].quantile(0.1, -1, keepdim=True)).clamp(min=0)
    onset = first(bands.sum(0) > 0.03 * bands.sum(0).max())
    early, late = bands[:, onset : onset + BUILD_UP], bands[:, onset + BUILD_UP :]
    lowest = late.cummin(-1).values.minimum(early.amax(-1, keepdim=True))
    swells = (late - 2 * lowest).clamp(min=0).sum(-1) / (bands.sum(-1) + TINY)
    swell = float(swells[bands.sum(-1) >= 1e-3 * bands.sum()].mean())
    level = density[4:110].sum(0)
    loud = (level > 0.01 * level.max()) & (level > 4 * level.quantile(0.1))
    # A direct sound and its first reflection make a comb, which would pass for a pitch.
    loud[: onset + 4] = False
    pitch = pitch_strength(density[:, loud]) if loud.sum() > 2 else 0.0
    return Shape(attack_seconds(audio), swell, pitch, int(loud.sum()) * SHAPE_STFT.hop)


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


def find_glide(audio: Tensor) -> tuple[Glide | None, float]:
    """The longest sweep in audio `for_listening`, and all sweeps' share of what is above noise."""
    density, hz = power(GLIDE_STFT(audio, RATE))[2:], GLIDE_STFT.frequencies(RATE, audio)[2:]
    frames, bins = new_tones(density, hz)
    seconds, tones = frames * GLIDE_STFT.seconds_per_frame(RATE), hz[bins]
    glides, swept = [], torch.zeros(density.shape[-1], dtype=torch.bool)
    for sign in (1, -1):
        for run in runs(seconds.tolist(), tones.tolist(), sign):
            if len(run) >= LEAST_TONES and is_sweep(glide := Glide(seconds[run], tones[run])):
                glides.append(glide)
                swept[frames[run[0]] : frames[run[-1]] + MEMORY_FRAMES] = True
    energy = density.sum(0)
    energy = (energy - energy.quantile(0.1)).clamp(min=0)
    longest = max(glides, key=lambda glide: len(glide.hz), default=None)
    return longest, float(energy[swept].sum() / (energy.sum() + TINY))


def may_glide(levels: np.ndarray) -> bool:
    """Whether the bands of `(frame, band)` power take the lead in turn, at an even pace."""
    onsets = (levels > 0.25 * levels.max(0)).argmax(0)
    at_onsets = levels[onsets]
    leads = at_onsets.diagonal() > 0.02 * at_onsets.sum(1)
    # A word, or another period, can take a single band out of its turn.
    turns = np.diff(np.sort([onsets[:-2], onsets[1:-1], onsets[2:]], 0)[1])
    for bands, frames in ((7, 8), (12, 3)):
        windows = np.arange(len(turns) - bands + 1)[:, None] + np.arange(bands)
        steps = turns[windows] * np.sign(turns[windows].sum(1, keepdims=True))
        even = (steps.min(1) >= 0) & (steps.sum(1) >= np.maximum(3.5 * steps.max(1), frames))
        if (leads[windows[even] + 1].sum(1) > 0.8 * bands).any():
            return True
    return False


def may_strike(levels: np.ndarray) -> bool:
    """Whether a sound only fades after its start, or most bands leap at once and then fall."""
    energy = levels.sum(1)
    peak = energy.max()
    if (energy > 0.03 * peak).sum() > max(1.3 / GLANCE_FRAME, 0.55 * len(energy)):
        return False
    later = energy[np.argmax(energy > 0.1 * peak) + 6 :]
    if not (later > np.maximum(4 * np.minimum.accumulate(later), 0.03 * peak)).any():
        return True
    rises = np.flatnonzero(energy > np.maximum(1.5 * np.append(0, energy[:-1]), 0.01 * peak))
    # Each rise with 2 frames before it and 9 after. Those beyond either end fall on the zeros.
    around = np.concatenate([levels, 0 * levels[:9]])[np.arange(-2, 10)[:, None] + rises]
    at, top = around[2:4].max(0), levels.max(0)
    leaps = at > np.maximum(0.03 * top, 20 * around[0])
    falls, swells = around[6:].max(0) < at, around[4:].max(0) > 4 * at
    sounding = top > 30 * np.sort(levels, 0)[len(levels) // 10]
    struck = (((leaps & falls) - 2 * swells)[:, sounding].sum(1) > 0.48 * sounding.sum()).sum()
    # Beside two seconds of talk, a clap does not make the recording a measurement.
    return bool(struck and len(rises) < 18 + 3 * struck)


def may_be_test_signal(audio: np.ndarray, rate: int) -> bool:
    """A glance at `(channel, time)` audio, which clears ordinary speech in a moment.

    A sweep reaches one band after another, and an impulse strikes them all at once. Speech does
    neither. It is mostly NumPy, whose calls cost less than torch's on so few values.
    """
    row = audio[np.einsum("ct,ct->c", audio, audio).argmax() if len(audio) > 1 else 0]
    size = round(GLANCE_FRAME * rate)
    if len(row) < 16 * size or rate < 4000:
        return True
    frames = row[: len(row) // size * size].reshape(-1, size) - row.mean()
    # A flat top keeps an impulse from slipping between two frames.
    window = np.minimum(4 * np.hanning(size), 1)
    frames *= (window / (max(frames.max(), -frames.min()) + 1e-30)).astype(row.dtype)
    edges = 2 * GLANCE_EDGES[size // 2 >= GLANCE_EDGES]  # as a bin is a pair of real numbers
    parts = torch.fft.rfft(torch.from_numpy(frames)).numpy().view(row.dtype)
    levels = np.add.reduceat(np.square(parts, parts)[:, : edges[-1]], edges[:-1], 1)
    return may_glide(levels) or may_strike(levels)
