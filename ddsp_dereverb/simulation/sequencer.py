"""Made-up electronic music. A network that has not heard the like takes it for noise."""

import math
import random

import torch
from torch import Tensor

from ddsp_dereverb.simulation.rooms import equalise, log_uniform, random_gains_db, seeded_generator
from ddsp_dereverb.simulation.sounds import resonate

SCALE = (0, 0, 0, 3, 5, 7, 10, 12, 15)
STEPS_PER_BAR = 16


def pattern(steps: Tensor, choices: tuple[float, ...], rng: random.Random) -> Tensor:
    """For each sample, the value of its step in a bar or two that repeat."""
    values = torch.tensor(rng.choices(choices, k=rng.choice((4, 8, 16, 32))))
    return values[steps.long() % len(values)]


def oscillator(cycles: Tensor, rng: random.Random) -> Tensor:
    """A saw, a pulse, several detuned saws, or a frequency-modulated sine."""
    kind = rng.randrange(4)
    if kind == 0:
        return cycles % 1 - 0.5
    if kind == 1:
        return (cycles % 1 < rng.uniform(0.1, 0.5)).float() - 0.5
    if kind == 2:
        ratios = rng.choice(((1, 1.006, 0.993), (1, 1.189, 1.498), (1, 1.26, 1.5, 2.01)))
        return torch.stack([ratio * cycles % 1 - 0.5 for ratio in ratios]).sum(0)
    turns = 2 * math.pi * cycles
    return torch.sin(turns + rng.uniform(1, 8) * torch.sin(rng.choice((0.5, 1, 2, 3.5)) * turns))


def track(time: Tensor, step: float, rate: int, rng: random.Random) -> Tensor:
    """One instrument: a melody, a bass line, a kick drum or a hi-hat."""
    kind, step = rng.random(), step * rng.choice((1, 1, 1, 2, 2, 4, STEPS_PER_BAR))
    steps, since = time / step, time % step
    if kind < 0.55:
        hz = log_uniform(rng, 40, 700) * 2 ** (pattern(steps, SCALE, rng) / 12)
        sound, ring = oscillator((hz / rate).cumsum(0), rng), step * log_uniform(rng, 0.3, 5)
    elif kind < 0.75:
        fall = rng.uniform(2, 10) * (1 - torch.exp(-since / 0.025))
        sound, ring = torch.sin(2 * math.pi * (rng.uniform(40, 90) * since + fall)), 0.1
    else:
        sound = torch.randn(len(time), generator=seeded_generator(rng))
        ring = log_uniform(rng, 0.015, 0.15)
    sound = sound * torch.exp(-since / ring) * pattern(steps, (0, 0.5, 1, 1, 1), rng)
    return equalise(sound, rate, random_gains_db(rng, 4, rng.uniform(-3, 3)))


def swept(sound: Tensor, rate: int, step: float, rng: random.Random) -> Tensor:
    """Fading to and fro between two resonances, as a synthesiser's filter is turned."""
    low, high = (
        resonate(sound, rate, [(hz, hz * rng.uniform(0.1, 1))])
        for hz in (log_uniform(rng, 150, 900), log_uniform(rng, 700, 3500))
    )
    cycles = torch.arange(len(sound)) / (rate * step * rng.choice((2, 4, 8, 16, 32)))
    return low.lerp(high, (2 * (cycles % 1) - 1).abs())


def mixed(tracks: list[Tensor], step: float, rate: int, rng: random.Random) -> Tensor:
    """With an echo and overdrive, peaking at 0.5."""
    tracks = [swept(x, rate, step, rng) if rng.random() < 0.2 else x for x in tracks]
    mix = torch.stack([log_uniform(rng, 0.3, 1) * x / (x.std() + 1e-6) for x in tracks]).sum(0)
    mix = mix + rng.uniform(0, 0.5) * mix.roll(round(3 * step * rate))
    mix = (mix * log_uniform(rng, 0.1, 1.5)).tanh()
    return 0.5 * mix / mix.abs().max().clamp(min=1e-9)


def clock(seconds: float, rate: int, rng: random.Random) -> tuple[Tensor, float]:
    """Each sample's time in the piece, and the length of a sixteenth note."""
    time = torch.arange(round(seconds * rate)) / rate + rng.uniform(0, 2)
    return time, 15 / rng.uniform(85, 185)


def electronic_music(seconds: float, rate: int, rng: random.Random) -> Tensor:
    """`(time,)` sequenced synthesisers."""
    time, step = clock(seconds, rate, rng)
    return mixed([track(time, step, rate, rng) for _ in range(rng.randint(2, 5))], step, rate, rng)


def sampled_music(sounds: list[Tensor], seconds: float, rate: int, rng: random.Random) -> Tensor:
    """`(time,)` slices of any sounds, played as notes and hits."""
    (time, sixteenth), tracks = clock(seconds, rate, rng), []
    for sound in sounds:
        step = sixteenth * rng.choice((1, 1, 2, 2, 4, 8))
        steps, since = time / step, time % step
        speed = 2 ** (pattern(steps, rng.choice((SCALE, (0,))), rng) / 12 + rng.uniform(-1, 0.3))
        starts = tuple(rng.randrange(len(sound)) for _ in range(rng.randint(1, 3)))
        played = sound[(pattern(steps, starts, rng) + (since * speed * rate).long()) % len(sound)]
        fading = torch.exp(-since / (step * log_uniform(rng, 0.3, 5)))
        tracks.append(played * fading * pattern(steps, (0, 0.5, 1, 1, 1), rng))
    return mixed(tracks, sixteenth, rate, rng)
