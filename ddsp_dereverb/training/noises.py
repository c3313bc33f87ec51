"""The noise of everyday places: recorded, and made up."""

import random

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.simulation import rooms
from ddsp_dereverb.simulation.noises import hum, rumble
from ddsp_dereverb.training.corpus import load
from ddsp_dereverb.training.sources import Sources, at_level, excerpt


def crowd(sources: Sources, samples: int, rate: int, rng: random.Random) -> Tensor:
    """So many voices, so far off, that no word can be made out."""
    voices = torch.zeros(1, samples)
    for _ in range(rng.randint(5, 12)):
        if sources.speech:
            voice = excerpt(load(sources.speech.pick(rng, rate), rate)[:1], samples, rate, rng, 0)
        else:
            voice = sources.voice(samples / rate, rate, rng)
        voices += at_level(voice, rng.uniform(-5, 0))
    taps = rooms.SimulatedRoom.draw(rng, (0.4, 1.2), (-15, -5)).response(rate, rng)
    # Wrapped round, so that the room is ringing from the start.
    heard = convolve(voices, taps[:, :samples])
    heard[:, : heard.shape[-1] - samples] += heard[:, samples:]
    return heard[:, :samples]


def made_up_noise(
    sources: Sources, samples: int, rate: int, rng: random.Random, kind: float
) -> Tensor:
    """A crowd, hum, rumble or hiss, as `kind` goes from 0.6 to 1."""
    if kind < 0.72:
        return crowd(sources, samples, rate, rng)
    if kind < 0.86:
        return (hum if kind < 0.78 else rumble)(samples, rate, rng)
    noise = rooms.coloured_noise((1, samples), rate, rng)
    return rooms.equalise(noise, rate, rooms.random_gains_db(rng, 4.0))


def place_noise(
    sources: Sources, seconds: float, rate: int, rng: random.Random, music: bool
) -> Tensor:
    """One `(1, time)` layer of noise at 0 dBFS. With `music`, backgrounds are drawn too."""
    kind = rng.random()
    if kind < 0.38 and sources.noises:
        noise = sources.varied(load(sources.noises.pick(rng), rate)[:1], seconds, rate, rng, False)
    elif kind < 0.56 and music:
        noise = sources.background(seconds, rate, rng)[:1]
    elif kind < 0.6 and music:
        noise = sources.beat(seconds, rate, rng)
    else:
        noise = made_up_noise(sources, round(seconds * rate), rate, rng, kind)
    return at_level(noise, 0)


def unlooped_noise(sources: Sources, seconds: float, rate: int, rng: random.Random) -> Tensor:
    """At 0 dBFS. Short recordings follow one another, since one that came round would be a beat."""
    samples = round(seconds * rate)
    if not sources.noises or rng.random() < 0.4:
        return at_level(made_up_noise(sources, samples, rate, rng, rng.uniform(0.66, 1)), 0)
    parts: list[Tensor] = []
    while sum(part.shape[-1] for part in parts) < 1.6 * samples:
        sound = load(sources.noises.pick(rng), rate)[:1]
        parts += [at_level(sound, rng.uniform(-6, 0)), torch.zeros(1, rng.randrange(rate // 4))]
    return at_level(sources.varied(torch.cat(parts, -1), seconds, rate, rng, False), 0)
