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


def place_noise(
    sources: Sources, seconds: float, rate: int, rng: random.Random, music: bool
) -> Tensor:
    """One `(1, time)` layer of noise at 0 dBFS. With `music`, backgrounds are drawn too."""
    samples, kind = round(seconds * rate), rng.random()
    if kind < 0.38 and sources.noises:
        noise = sources.varied(load(sources.noises.pick(rng), rate)[:1], seconds, rate, rng, False)
    elif kind < 0.56 and music:
        noise = sources.background(seconds, rate, rng)[:1]
    elif kind < 0.6 and music:
        noise = sources.beat(seconds, rate, rng)
    elif kind < 0.72:
        noise = crowd(sources, samples, rate, rng)
    elif kind < 0.78:
        noise = hum(samples, rate, rng)
    elif kind < 0.86:
        noise = rumble(samples, rate, rng)
    else:
        noise = rooms.coloured_noise((1, samples), rate, rng)
        noise = rooms.equalise(noise, rate, rooms.random_gains_db(rng, 4.0))
    return at_level(noise, 0)
