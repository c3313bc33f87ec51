"""Made-up noises that recordings of them cover poorly. Each is `(1, time)`, at any level."""

import math
import random

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.stft import bin_frequencies
from ddsp_dereverb.simulation import rooms
from ddsp_dereverb.simulation.movement import wandering


def hum(samples: int, rate: int, rng: random.Random) -> Tensor:
    """Mains hum or buzz, or the tones of a motor."""
    hz = rng.choice((50, 60, 100, 120, rooms.log_uniform(rng, 30, 1500)))
    roll_off, count = rng.uniform(0.2, 2), min(int(0.45 * rate / hz), rng.randint(2, 60))
    partials = [0j] + [
        complex(rng.gauss(0, 1), rng.gauss(0, 1)) / n**roll_off for n in range(1, count + 1)
    ]
    period = torch.fft.irfft(torch.tensor(partials), 16_384)
    return period[
        (torch.arange(samples, dtype=torch.float64) * (hz * 16_384 / rate)).long() % 16_384
    ][None]


def rumble(samples: int, rate: int, rng: random.Random) -> Tensor:
    """Traffic, a vehicle from inside, or wind, which comes in gusts."""
    size = fast_size(samples)
    noise = torch.randn(1, size, generator=rooms.seeded_generator(rng))
    above = bin_frequencies(size, rate, noise) / rooms.log_uniform(rng, 30, 400)
    noise = torch.fft.irfft(torch.fft.rfft(noise) * (1 + above ** rng.uniform(2, 5)).rsqrt(), size)
    gusts = rng.choice((0, rng.random())) * wandering(3 * torch.arange(samples) / rate, rng)
    return noise[:, :samples] * gusts.exp()


def keystrokes(samples: int, rate: int, rng: random.Random) -> Tensor:
    """Typing or a mouse: each key clicks as it goes down, and less as it comes up."""
    generator, time = rooms.seeded_generator(rng), torch.arange(round(0.06 * rate)) / rate
    clicks, ring = torch.zeros(1, samples + 2 * rate), rooms.log_uniform(rng, 0.001, 0.012)
    pace, now = rooms.log_uniform(rng, 0.1, 0.7), rng.uniform(0, 0.4) * samples / rate
    while now * rate < samples:
        for delay, level in ((0, 1), (rng.uniform(0.04, 0.13), rng.uniform(0, 0.7))):
            click = torch.randn(len(time), generator=generator) * (-time / ring).exp()
            start = round((now + delay) * rate)
            clicks[0, start : start + len(time)] += click * level * rng.uniform(0.4, 1)
        now += pace * rooms.log_uniform(rng, 0.4, 2.5)
    gains_db = rooms.random_gains_db(rng, 5.0, rng.uniform(-3, 2))
    return rooms.equalise(clicks[:, :samples], rate, gains_db)


def pops(voice: Tensor, rate: int, rng: random.Random) -> Tensor:
    """Puffs of breath on the microphone at some of a voice's onsets, at a level to go with it."""
    step, time = rate // 100, torch.arange(round(0.2 * rate)) / rate
    levels = voice[0].unfold(0, step, step).square().mean(1).sqrt()
    rises = pad(levels[3:] / (levels[:-3] + 0.05 * levels.max() + 1e-12), (1, 0))
    thumps = torch.zeros(1, voice.shape[-1] + len(time))
    for onset in rng.sample(rises.topk(min(12, len(rises))).indices.tolist(), rng.randint(1, 3)):
        swing = torch.sin(2 * math.pi * rooms.log_uniform(rng, 20, 110) * time)
        gust = rumble(len(time), rate, rng)[0]
        shape = (time / 0.004).clamp(max=1) * (-time / rooms.log_uniform(rng, 0.01, 0.05)).exp()
        thump = shape * (swing + rng.uniform(0, 0.6) * gust / gust.std())
        thumps[0, onset * step :][: len(time)] += rng.choice((-1, 1)) * thump / thump.abs().max()
    return thumps[:, : voice.shape[-1]] * voice.abs().max() * rooms.log_uniform(rng, 0.3, 2)
