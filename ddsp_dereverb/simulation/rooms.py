"""Simulated rooms and noise, for training, tests and the demo."""

import math
import random
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.dsp.stft import bin_frequencies, power
from ddsp_dereverb.simulation.parametric import DB, ParametricRoom

BANDS_HZ = (62.5, 125.0, 250.0, 500.0, 1000.0, 2000.0, 4000.0, 8000.0, 16000.0)
DIRECT_SECONDS = 0.002
SPEECH_HZ = (200, 3600)


def seeded_generator(rng: random.Random) -> torch.Generator:
    return torch.Generator().manual_seed(rng.getrandbits(48))


def log_uniform(rng: random.Random, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_gains_db(rng: random.Random, depth_db: float, tilt_db: float = 0.0) -> list[float]:
    """A gain per band of `BANDS_HZ`: random bumps on a slope per octave through 1 kHz."""
    return [rng.gauss(0, depth_db) + tilt_db * (band - 4) for band in range(len(BANDS_HZ))]


def equalise(audio: Tensor, rate: int, gains_db: list[float]) -> Tensor:
    """Zero-phase filtering with a gain per band of `BANDS_HZ`."""
    size = fast_size(audio.shape[-1] + rate // 50)
    gain = over_log_frequency(torch.tensor(gains_db), BANDS_HZ, bin_frequencies(size, rate, audio))
    spectrum = torch.fft.rfft(audio, size) * (gain * (math.log(10) / 20)).exp()
    return torch.fft.irfft(spectrum, size)[..., : audio.shape[-1]]


def coloured_noise(shape: tuple[int, ...], rate: int, rng: random.Random) -> Tensor:
    """Noise of unit power, from white to brown, with random bumps."""
    noise = torch.randn(shape, generator=seeded_generator(rng))
    noise = equalise(noise, rate, random_gains_db(rng, 2.0, rng.uniform(-5.5, -0.5)))
    return noise / noise.square().mean().sqrt()


def speech_band_gain(taps: Tensor, rate: int) -> Tensor:
    """The RMS gain of a response from 200 Hz to 3.6 kHz."""
    size = fast_size(max(taps.shape[-1], rate // 50))
    band = slice(*(hz * size // rate for hz in SPEECH_HZ))
    return (power(torch.fft.rfft(taps, size))[..., band].mean() + 1e-20).sqrt()


@dataclass(frozen=True)
class SimulatedRoom:
    """A statistical room: direct sound, reflections that thicken with time, and a decaying tail.

    Attributes:
        t60: Reverberation time in seconds, per band of `BANDS_HZ`.
        drr_db: Direct-to-reverberant ratio in the speech band.
        gap: Seconds from the direct sound to the first reflection.
        mixing_time: Seconds after which reflections arrive 2000 times a second.
        early_db: How much louder than the tail's slope the first reflections are.
        early_time: Time constant of that surplus, in seconds.
        colour_db: Gain of the reverberation against the direct sound, per band.
    """

    t60: tuple[float, ...] = (0.7, 0.7, 0.65, 0.6, 0.6, 0.55, 0.45, 0.35, 0.2)
    drr_db: float = 0.0
    gap: float = 0.003
    mixing_time: float = 0.03
    early_db: float = 3.0
    early_time: float = 0.02
    colour_db: tuple[float, ...] = (0, 0, 0, 0, 0, -1, -2, -4, -8)

    @classmethod
    def draw(
        cls, rng: random.Random, t60: tuple[float, float], drr_db: tuple[float, float]
    ) -> "SimulatedRoom":
        """A random room with its 1 kHz T60 and its DRR in the given ranges."""
        middle, bass, air = log_uniform(rng, *t60), rng.gauss(0.04, 0.12), rng.uniform(0.3, 1.6)
        treble, times = rng.gauss(-0.05, 0.09), []
        for band, hz in enumerate(BANDS_HZ):
            slope = bass * min(4 - band, 3) if band < 4 else treble * (band - 4)
            walls = middle * math.exp(slope + (band != 4) * rng.gauss(0, 0.07))
            times.append(1 / (1 / walls + air * ((hz / 8000) ** 1.6 - 8**-1.6)))
        return cls(
            t60=tuple(min(time, 4.0) for time in times),
            drr_db=rng.uniform(*drr_db),
            gap=log_uniform(rng, 0.0007, 0.015),
            mixing_time=log_uniform(rng, 0.008, 0.1),
            early_db=max(rng.uniform(-3, 9), 0),
            early_time=log_uniform(rng, 0.008, 0.05),
            colour_db=tuple(random_gains_db(rng, 1.5, rng.uniform(-2.0, 0.3))),
        )

    def parametric(self) -> ParametricRoom:
        """The same room, to be learnt or saved."""
        t60, colour_db = torch.tensor([self.t60, self.colour_db], dtype=torch.float32)
        energy = (DB * colour_db).exp() * t60
        in_speech_band = over_log_frequency(energy, BANDS_HZ, torch.linspace(*SPEECH_HZ, 35)).mean()
        return ParametricRoom(
            t60,
            self.drr_db - (energy / in_speech_band).log() / DB,
            early_db=self.early_db,
            points_hz=BANDS_HZ,
            seconds=min(1.1 * max(self.t60[1:]) + 0.05, 3.0),
            gap=self.gap,
            early_time=self.early_time,
            mixing_time=self.mixing_time,
        )

    def response(self, rate: int, rng: random.Random, channels: int = 1) -> Tensor:
        """`(channel, time)` taps at one spot. Each call draws other reflections: another spot."""
        seeds = rng.getrandbits(48) + torch.arange(channels)
        taps = self.parametric().requires_grad_(False).response(rate, seeds)[:, 0]
        lead = round(DIRECT_SECONDS * rate)
        return pad(taps, (lead, -lead))
