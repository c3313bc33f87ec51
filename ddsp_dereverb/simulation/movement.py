"""A talker who is not where the response was measured, and does not keep still."""

import math
import random

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.simulation.rooms import DIRECT_SECONDS, seeded_generator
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


def tail_elsewhere(tail: Tensor, rate: int, rng: random.Random) -> Tensor:
    """A tail with the same decay in every band, and unrelated reflections."""
    transform = STFT(0.008, 0.004, "sine")
    noise = transform(torch.randn(tail.shape, generator=seeded_generator(rng)), rate)
    spectrum = noise * power(transform(tail, rate)).sqrt()
    other = split_direct(transform.inverse(spectrum, rate, tail.shape[-1]), rate)[1]
    return other * (tail.norm() / (other.norm() + 1e-12))


def wandering(seconds: Tensor, rng: random.Random) -> Tensor:
    """A slow random path with an RMS of about 1."""
    turns = [rng.uniform(0.05, 0.8) * seconds + rng.random() for _ in range(4)]
    return torch.sin(2 * math.pi * torch.stack(turns)).sum(0) / math.sqrt(2)


def heard_moving(
    source: Tensor, taps: Tensor, rate: int, metres: float, sway: float, rng: random.Random
) -> Tensor:
    """`source` from `metres` off the spot of `taps`, with the head wandering by `sway` metres.

    The direct sound keeps its time, so a move towards the microphone delays the tail against it.
    """
    transform, (direct, tail) = STFT(0.032, 0.016, "sine"), split_direct(taps, rate)
    paths = torch.cat([direct, tail, tail_elsewhere(tail, rate, rng)])
    near, known, unknown = convolve(source, paths)[:, : source.shape[-1]].split(1)
    known, unknown = transform(known, rate), transform(unknown, rate)
    seconds = torch.arange(known.shape[-1]) * transform.hop
    place = torch.complex(metres + sway * wandering(seconds, rng), sway * wandering(seconds, rng))
    hz = transform.frequencies(rate, source)[:, None]
    coherence = tail_coherence(hz, place.abs())
    fresh = torch.polar((1 - coherence.square()).relu().sqrt(), place.angle().expand_as(coherence))
    towards = rng.choice((0, rng.uniform(-1, 1))) * min(metres, 0.1) / SPEED_OF_SOUND
    late = (coherence * known + fresh * unknown) * torch.exp(-2j * math.pi * hz * towards)
    return near + transform.inverse(late, rate, source.shape[-1])
