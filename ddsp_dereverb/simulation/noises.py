"""Made-up noises that recordings of them cover poorly. Each is `(1, time)`, at any level."""

import random

import torch
from torch import Tensor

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
