"""Singing made from speech, since there are many recorded talkers and few singers."""

import math
import random

import torch
from torch import Tensor

from ddsp_dereverb.dsp.curves import interpolate, moving_mean, regrid
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.simulation.rooms import log_uniform, seeded_generator

HOP = 0.008
VOCODER_STFT = STFT(4 * HOP, HOP)
SCALES = ((0, 2, 4, 5, 7, 9, 11, 12), (0, 2, 3, 5, 7, 8, 10, 12), (0, 3, 5, 7, 10, 12))
# In bins either way: wide enough to hide the talker's own harmonics.
FORMANT_REACH = 4


def melody(frames: int, rng: random.Random) -> Tensor:
    """Semitones in each frame: notes of a scale on a beat, with glides and a late vibrato."""
    scale, beat, depth = rng.choice(SCALES), rng.uniform(0.15, 0.5), rng.uniform(0, 0.7)
    degree, speed, notes = rng.randrange(len(scale)), rng.uniform(4.5, 7), list[Tensor]()
    while sum(map(len, notes)) < frames:
        time = torch.arange(0, beat * rng.choice((1, 1, 1, 2, 2, 4)), HOP)
        degree = min(max(degree + rng.choice((-2, -1, -1, 0, 1, 1, 3)), 0), len(scale) - 1)
        vibrato = depth * (time / 0.4).clamp(max=1) * torch.sin(2 * math.pi * speed * time)
        notes.append(scale[degree] + vibrato)
    return moving_mean(torch.cat(notes)[:frames], rng.randint(1, 6)) + wander(frames, 0.15, rng)


def wander(frames: int, semitones: float, rng: random.Random) -> Tensor:
    """A pitch that never rests, as in speech."""
    turns = torch.randn(
        round(frames * HOP * rng.uniform(5, 9)) + 2, generator=seeded_generator(rng)
    )
    return moving_mean(regrid(semitones * turns, frames), 4)


def buzz(hz: Tensor, rate: int) -> Tensor:
    """Equal harmonics of a `(time,)` pitch up to half the rate, with a power of 1."""
    angle = math.pi * ((hz.double() / rate).cumsum(0) % 1).clamp(1e-6, 1 - 1e-6)
    count = (0.49 * rate / hz).floor()
    return (((2 * count + 1) * angle).sin() / angle.sin() - 1).float() / (2 * count).sqrt()


def revoiced(speech: Tensor, rate: int, rng: random.Random, sung: bool) -> Tensor:
    """`(time,)` speech with a new pitch. If `sung`, that is a tune, and the vowels are held.

    A detector must hear it both ways, or it would take the vocoder's own sound for singing.
    """
    density = power(VOCODER_STFT(speech, rate)).mT
    formants = moving_mean(moving_mean(density, FORMANT_REACH), FORMANT_REACH // 2)
    total, frames = density.sum(-1) + 1e-12, torch.arange(len(density)).float()
    low = density[:, : round(1500 * 4 * HOP)].sum(-1)
    voicing = moving_mean(low / (total + 0.005 * total.mean()), 1)
    vowel = voicing * (total / total.mean()).sqrt().clamp(max=1)
    ends = (1 + vowel * (rng.uniform(0.5, 5) if sung else 0)).cumsum(0)
    held = interpolate(torch.cat([formants.T, voicing[None]]), ends - ends[0], frames)
    formants, voicing = held[:-1], ((held[-1] - 0.3) / 0.4).clamp(0, 1)
    if sung:  # singers even out their syllables
        formants = formants * (formants.sum(0) / total.mean() + 0.02) ** -rng.uniform(0, 0.6)
    tune = melody(len(frames), rng) if sung else wander(len(frames), rng.uniform(1.5, 4), rng)
    hz = log_uniform(rng, *((100, 330) if sung else (90, 240))) * 2 ** (tune / 12)
    breath = torch.randn(len(speech), generator=seeded_generator(rng))
    tone, air = VOCODER_STFT(torch.stack([buzz(regrid(hz, len(speech)), rate), breath]), rate)
    source = voicing * tone + (1 - voicing + log_uniform(rng, 0.02, 0.25)) * air
    return VOCODER_STFT.inverse(source * formants.sqrt(), rate, len(speech))
