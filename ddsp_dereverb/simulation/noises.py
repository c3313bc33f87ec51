"""Made-up noises that recordings of them cover poorly. Each is `(..., 1, time)`, at any level."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.simulation.dice import Chance, Dice, filtered, hertz_for, seconds_of
from ddsp_dereverb.simulation.movement import wandering

PARTIALS, PERIOD = 60, 16_384


def hum(samples: int, rate: int, chance: Chance) -> Tensor:
    """Mains hum or buzz, or the tones of a motor."""
    dice = Dice.of(chance)
    mains = (50 + 10 * dice.happens(0.5)) * (1 + dice.happens(0.5))
    hz = dice.log_uniform(30, 1500).where(dice.happens(0.2), mains)
    orders = torch.arange(1, PARTIALS + 1, device=hz.device)
    heard = (orders * hz < 0.45 * rate) & (orders < dice.uniform(2, PARTIALS))
    partials = torch.complex(dice.normal(n=PARTIALS), dice.normal(n=PARTIALS))
    period = torch.fft.irfft(pad(partials * heard / orders ** dice.uniform(0.2, 2), (1, 0)), PERIOD)
    turns = torch.arange(samples, device=hz.device) * hz / rate
    return period.gather(-1, (turns * PERIOD).long() % PERIOD)


def rumble(samples: int, rate: int, chance: Chance) -> Tensor:
    """Traffic, a vehicle from inside, or wind, which comes in gusts."""
    dice = Dice.of(chance)
    noise = dice.normal(n=samples)
    above = hertz_for(noise, rate, 0) / dice.log_uniform(30, 400)
    gusts = dice.uniform(-1, 1).relu() * wandering(3 * seconds_of(noise, rate), dice)
    return filtered(noise, (1 + above ** dice.uniform(2, 5)).rsqrt()) * gusts.exp()


def hiss(samples: int, rate: int, dice: Dice, bumps_db: float) -> Tensor:
    """From white to brown."""
    noise = dice.normal(n=samples)
    return filtered(
        noise, dice.colour(hertz_for(noise, rate, 0), bumps_db, dice.uniform(-5.5, -0.5))
    )


def keystrokes(samples: int, rate: int, chance: Chance) -> Tensor:
    """Typing or a mouse: clicks at random times, of which some are softer."""
    dice = Dice.of(chance)
    keys = (1 - dice.uniform(n=samples) * rate * dice.log_uniform(0.05, 0.35)).relu()
    click = dice.normal(n=round(0.06 * rate))
    click = click * (-seconds_of(click, rate) / dice.log_uniform(0.001, 0.012)).exp()
    clicks = convolve(keys, click)[..., :samples]
    return filtered(clicks, dice.colour(hertz_for(clicks, rate, 0.02), 5, dice.uniform(-3, 2)))


def pops(voice: Tensor, rate: int, chance: Chance) -> Tensor:
    """Puffs of breath on the microphone at two of a voice's onsets, at a level to go with it."""
    dice, step = Dice.of(chance), rate // 100
    levels = voice.abs().unfold(-1, step, step).mean(-1)
    rises = levels[..., 3:] / (levels[..., :-3] + 0.05 * levels.amax(-1, keepdim=True) + 1e-12)
    onsets = ((rises * dice.uniform(n=rises.shape[-1])).topk(2).indices + 1) * step / rate
    since = (seconds_of(voice, rate) - onsets.mT).relu()
    swing = torch.sin(2 * math.pi * dice.log_uniform(20, 110) * since)
    thumps = (swing * (-since / dice.log_uniform(0.01, 0.05)).exp()).sum(-2, keepdim=True)
    return thumps * voice.abs().amax(-1, keepdim=True) * dice.log_uniform(0.3, 2)
