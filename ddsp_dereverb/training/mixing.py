"""The conditions of everyday takes, and the steps that mix one item or a whole batch alike.

Each step takes `(..., 1, time)` audio and `Dice` with a throw for each item.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dereverb.ciba import envelope, transfer_function
from ddsp_dereverb.dereverb.inverse import direct_image, expected_inverse
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.simulation.dice import Chance, Dice, at_level, filtered, hertz_for, seconds_of
from ddsp_dereverb.simulation.mishaps import (
    SPEED_OF_SOUND,
    keystrokes,
    pops,
    split_direct,
    tail_coherence,
)
from ddsp_dereverb.simulation.rooms import DIRECT_SECONDS
from ddsp_dereverb.training.settings import Checked, PositiveRange, Range, Share

# Seconds drawn before an item starts, so that its room may be ringing already.
RUN_UP = 0.4
RESPONSE_SECONDS = 2.5
TRACKS = ("input", "target", "target_noise", "inverted")


@dataclass
class Conditions(Checked):
    """What everyday takes are drawn from. The single numbers are shares of the items."""

    t60: PositiveRange = (0.15, 1.3)
    drr_db: Range = (-11, 12)
    snr_db: Range = (22, 55)
    measured: Share = 0.45
    loud_snr_db: Range = (0, 22)
    hall: Share = 0.12
    dry: Share = 0.07
    echo: Share = 0.1
    loud: Share = 0.5
    pause: Share = 0.2
    wordless: Share = 0.03
    two_talkers: Share = 0.08
    moving: Share = 0.15
    profiled: Share = 0.25
    device: Share = 0.45
    made_up: Share = 0.03
    call_echo: Share = 0.0
    typing: Share = 0.0
    popping: Share = 0.0
    spliced: Share = 0.0

    def knocks(self, heard: Tensor, voice: Tensor, rate: int, rng: Chance) -> Tensor:
        """Key clicks and plosive pops, at their level beside `heard`."""
        dice = Dice.of(rng)
        clicks = at_level(keystrokes(heard.shape[-1], rate, dice), -dice.uniform(5, 28))
        clicks = clicks * rms(heard) * dice.happens(self.typing)
        return clicks + pops(voice, rate, dice) * dice.happens(self.popping)


def without_lead_in(speech: Tensor, rate: int) -> Tensor:
    """Long ones would make excerpts that hold nothing but the recording's own noise."""
    loud = (speech[0].abs() >= 0.05 * speech.abs().max()).nonzero()
    return speech[:, max(int(loud[0]) - rate // 8, 0) : int(loud[-1]) + rate // 4]


def from_onset(taps: Tensor, rate: int) -> Tensor:
    """A `(channel, time)` response, from `DIRECT_SECONDS` before its direct sound."""
    onset = int((taps[0].abs() >= 0.5 * taps[0].abs().max()).nonzero()[0])
    taps = pad(taps, (round(DIRECT_SECONDS * rate), 0))
    return taps[:, onset : onset + round(RESPONSE_SECONDS * rate)]


def direct_sound(source: Tensor, taps: Tensor, rate: int) -> Tensor:
    size, lead = fast_size(source.shape[-1] + rate // 20), round(DIRECT_SECONDS * rate)
    spectrum = torch.fft.rfft(source, size) * direct_image(taps, size, rate, lead)
    return torch.fft.irfft(spectrum, size).roll(lead, -1)[..., : source.shape[-1]]


def with_pause(source: Tensor, rate: int, dice: Dice) -> Tensor:
    """Silent for up to three quarters of its length: at its start, at its end or between."""
    length = source.shape[-1] / rate
    half = dice.uniform(0.1, 0.38) * length
    middle = half + dice.uniform(-1, 2).clamp(0, 1) * (length - 2 * half)
    return source * (((seconds_of(source, rate) - middle).abs() - half) / 0.04).clamp(0, 1)


def taking_turns(host: Tensor, guest: Tensor, rate: int, dice: Dice) -> tuple[Tensor, Tensor]:
    """One stops about when the other starts, with a gap or an overlap."""
    since = seconds_of(host, rate) - dice.uniform(0.3, 0.7) * host.shape[-1] / rate
    rising = ((since - dice.uniform(-1, 0.3)) / 0.04).clamp(0, 1)
    return host * (-since / 0.04).clamp(0, 1), guest * rising * dice.log_uniform(0.35, 2)


def with_echo(taps: Tensor, rate: int, latest: float, dice: Dice) -> Tensor:
    taps = pad(taps, (0, round(latest * rate)))
    hz, gap = hertz_for(taps, rate, 0.02), (dice.log_uniform(0.04, latest) * rate).round() / rate
    level = dice.log_uniform(0.15, 0.6) * dice.colour(hz, 2, -1).where(dice.happens(0.5), 1)
    return filtered(taps, 1 + torch.polar(level, -2 * math.pi * hz * gap))


def stale(taps: Tensor, other: Tensor, dice: Dice) -> tuple[Tensor, Tensor, Tensor]:
    """A profile with some of an `other` tail, how far off the talker is, and how far that seems."""
    kind = dice.uniform()
    error = dice.log_uniform(0.003, 0.03).where(kind < 0.25, dice.log_uniform(0.003, 0.25))
    metres = (dice.log_uniform(0.005, 0.12) * (kind >= 0.35)).where(kind < 0.88, 0.5)
    seems = (metres * dice.normal(0, 0.4).exp()).where(kind < 0.88, dice.log_uniform(0.01, 0.3))
    return taps + error * other, metres, seems


def invert(heard: Tensor, profile: Tensor, rate: int, metres: Tensor, dice: Dice) -> Tensor:
    """The take after `expected_inverse`, with any decay and epsilon that tuning may arrive at."""
    hz, moved = hertz_for(heard, rate, min(profile.shape[-1] / rate, 1)), metres > 0
    size, lead = 2 * len(hz) - 2, round(DIRECT_SECONDS * rate)
    direct, tail = split_direct(profile, rate)
    fading = (moved & dice.happens(0.5)) / dice.log_uniform(0.5, 10)
    tail = tail * (-fading * seconds_of(tail, rate)).exp()
    direct, tail = (transfer_function(part, size, lead) for part in (direct, tail))
    epsilon = dice.log_uniform(2e-4, 3e-2).where(moved, dice.log_uniform(2e-4, 1e-2))
    coherence = tail_coherence(hz, metres).where(2 * hz * metres < SPEED_OF_SOUND, 0)
    unknown = (1 - coherence.square()) * envelope(power(tail), rate)
    regulariser = unknown + epsilon * envelope(power(direct + tail), rate)
    gain = expected_inverse(direct, tail, coherence, regulariser, rate)
    return filtered(heard, gain * direct_image(profile, size, rate, lead))


def spliced(first: Tensor, second: Tensor, rate: int, dice: Dice) -> Tensor:
    """A cut or a short fade from one to the other, which comes at another level."""
    since = seconds_of(first, rate) - dice.uniform(0.25, 0.75) * first.shape[-1] / rate
    after = (0.5 + since / dice.log_uniform(0.003, 0.1)).clamp(0, 1)
    return first.lerp(second * dice.log_uniform(0.5, 2), after)
