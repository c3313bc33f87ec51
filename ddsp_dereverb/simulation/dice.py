"""Chance and filters for a whole batch of `(..., 1, time)` sounds, on their device."""

import math
import random
from dataclasses import dataclass

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.stft import bin_frequencies
from ddsp_dereverb.simulation.rooms import BANDS_HZ, seeded_generator


@dataclass
class Dice:
    """Throws `(*shape, n)` random numbers on a device, without a wait for it."""

    shape: tuple[int, ...]
    generator: torch.Generator | None = None
    device: torch.device | str = "cpu"

    @staticmethod
    def of(chance: "Chance") -> "Dice":
        """Python's generator gives dice for a single `(1, time)` sound on the CPU."""
        return chance if isinstance(chance, Dice) else Dice((1,), seeded_generator(chance))

    def uniform(self, low: float = 0, high: float = 1, n: int = 1) -> Tensor:
        empty = torch.empty(*self.shape, n, device=self.device)
        return empty.uniform_(min(low, high), max(low, high), generator=self.generator)

    def log_uniform(self, low: float, high: float) -> Tensor:
        return self.uniform(math.log(low), math.log(high)).exp()

    def normal(self, mean: float = 0, spread: float = 1, n: int = 1) -> Tensor:
        empty = torch.empty(*self.shape, n, device=self.device)
        return empty.normal_(mean, spread, generator=self.generator)

    def happens(self, share: float, n: int = 1) -> Tensor:
        return self.uniform(n=n) < share

    def gains_db(self, depth_db: float, tilt_db: Tensor | float) -> Tensor:
        """For each of `BANDS_HZ`: random bumps on a slope per octave through 1 kHz."""
        octaves = torch.arange(len(BANDS_HZ), device=self.device) - BANDS_HZ.index(1000)
        return self.normal(0, depth_db, len(BANDS_HZ)) + tilt_db * octaves

    def colour(self, hz: Tensor, depth_db: float, tilt_db: Tensor | float) -> Tensor:
        return 10 ** (over_log_frequency(self.gains_db(depth_db, tilt_db), BANDS_HZ, hz) / 20)


Chance = Dice | random.Random


def at_level(audio: Tensor, db: Tensor | float) -> Tensor:
    return audio * (10 ** (db / 20) / (rms(audio) + 1e-9))


def seconds_of(audio: Tensor, rate: int) -> Tensor:
    return torch.arange(audio.shape[-1], device=audio.device) / rate


def hertz_for(audio: Tensor, rate: int, ringing: float) -> Tensor:
    """Where `filtered` needs the gain of a filter that rings for so many seconds."""
    return bin_frequencies(fast_size(audio.shape[-1] + round(ringing * rate)), rate, audio)


def filtered(audio: Tensor, gain: Tensor) -> Tensor:
    size = 2 * gain.shape[-1] - 2
    return torch.fft.irfft(torch.fft.rfft(audio, size) * gain, size)[..., : audio.shape[-1]]
