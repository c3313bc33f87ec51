"""A talker who is not where the response was measured, and does not keep still."""

import math

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.simulation.dice import Chance, Dice, at_level
from ddsp_dereverb.simulation.rooms import DIRECT_SECONDS
from ddsp_dereverb.simulation.synthesis import SPEED_OF_SOUND, tail_coherence

# The direct sound ends this long after its peak.
DIRECT_SPAN = 0.0025


def split_direct(
    taps: Tensor, rate: int, lead: Tensor | float = DIRECT_SECONDS
) -> tuple[Tensor, Tensor]:
    """The direct sound of a response, which peaks `lead` seconds in, and its tail."""
    seconds = torch.arange(taps.shape[-1], device=taps.device, dtype=taps.dtype) / rate - lead
    direct = taps * (2 - 2 * seconds / DIRECT_SPAN).clamp(0, 1)
    return direct, taps - direct


def tail_elsewhere(tail: Tensor, rate: int, chance: Chance) -> Tensor:
    """A tail with the same decay in every band, and unrelated reflections."""
    transform, samples = STFT(0.008, 0.004, "sine"), tail.shape[-1]
    noise = transform(Dice.of(chance).normal(n=samples), rate)
    other = transform.inverse(noise * power(transform(tail, rate)).sqrt(), rate, samples)
    return at_level(split_direct(other, rate)[1], 0) * rms(tail)


def wandering(seconds: Tensor, dice: Dice) -> Tensor:
    """A slow random path with an RMS of about 1."""
    turns = dice.uniform(0.05, 0.8, 4)[..., None] * seconds + dice.uniform(n=4)[..., None]
    return torch.sin(2 * math.pi * turns).sum(-2) / math.sqrt(2)


def heard_moving(
    source: Tensor,
    taps: Tensor,
    rate: int,
    metres: Tensor | float,
    sway: Tensor | float,
    chance: Chance,
) -> Tensor:
    """`source` from `metres` off the spot of `taps`, with the head wandering by `sway` metres.

    The direct sound keeps its time, so a move towards the microphone delays the tail against it.
    """
    transform, (direct, tail) = STFT(0.032, 0.016, "sine"), split_direct(taps, rate)
    dice, samples = Dice.of(chance), source.shape[-1]
    heard = convolve(source, torch.stack([direct, tail, tail_elsewhere(tail, rate, dice)]))
    known, unknown = transform(heard[1:, ..., :samples], rate)
    seconds = torch.arange(known.shape[-1], device=known.device) * transform.hop
    x, y = metres + sway * wandering(seconds, dice), sway * wandering(seconds, dice)
    hz = transform.frequencies(rate, source)[:, None]
    coherence = tail_coherence(hz, x.hypot(y)[..., None, :])
    fresh = torch.polar((1 - coherence.square()).relu().sqrt(), y.atan2(x)[..., None, :])
    towards = (dice.happens(0.5) * metres).clamp(max=0.1) * dice.uniform(-1, 1) / SPEED_OF_SOUND
    delay = torch.exp(-2j * math.pi * hz * towards[..., None])
    late = (coherence * known + fresh * unknown) * delay
    return heard[0, ..., :samples] + transform.inverse(late, rate, samples)
