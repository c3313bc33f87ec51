"""A take that comes with a recorded sweep of its room."""

import random
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dereverb.calibrated.drift import stretched
from ddsp_dereverb.dereverb.ciba.division import transfer_function
from ddsp_dereverb.dsp.convolution import convolve, fast_size, fit_length
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.sweeps import exponential_sweep, fade
from ddsp_dereverb.simulation import rooms
from ddsp_dereverb.training.scenes.base import Item, Range, RoomScene, Share, add_noise
from ddsp_dereverb.training.sources import Sources

SPEED_PER_DEGREE = 0.0017
SWEEP_SECONDS_PER_OCTAVE, SWEEP_FILE_SECONDS = 0.35, 5


def played_sweep(rate: int) -> Tensor:
    """It passes each frequency at the same moment at every rate, and so has the same T60 ratios."""
    end_hz = min(0.495 * rate, 22_000)
    duration = SWEEP_SECONDS_PER_OCTAVE * float(torch.tensor(end_hz / 20).log2())
    sweep = fade(exponential_sweep(rate, duration, 20, end_hz), rate // 50, rate // 500)
    return 0.5 * fit_length(sweep, SWEEP_FILE_SECONDS * rate)[None]


def warmed(taps: Tensor, rate: int, degrees: float) -> Tensor:
    """The response in air that much warmer, with its direct sound where it was."""
    size, lead = fast_size(8 * taps.shape[-1]), round(rooms.DIRECT_SECONDS * rate)
    transfer = transfer_function(taps, size, lead)
    transfer = stretched(transfer, torch.tensor([[-SPEED_PER_DEGREE * degrees]]), size // 2 + 1)
    return torch.fft.irfft(transfer, size).roll(lead, -1)[:, : taps.shape[-1]]


@dataclass
class Calibrated(RoomScene):
    """A recorded sweep, and then a take from the same spot, `degrees` warmer or cooler.

    The source stops `ring_out` seconds before the end. `drums` is the share of drum items.
    """

    unused = ("backgrounds", "noises", "pairs")

    degrees: Range = (0.1, 0.5)
    ring_out: float = 0.6
    drums: Share = 0.0

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        samples, played = round(seconds * rate), played_sweep(rate)
        draw = sources.beat if rng.random() < self.drums else sources.voice
        source = fade(draw(max(seconds - self.ring_out, 0.3), rate, rng), rate // 50, rate // 50)
        taps, snr_db = self.response(sources, rate, rng), rng.uniform(*self.snr_db)
        latency = round(rng.uniform(0, 0.1) * rate)
        recorded = convolve(pad(played, (latency, 0)), taps)[:, : played.shape[-1]]
        taps = warmed(taps, rate, rng.choice((-1, 1)) * rng.uniform(*self.degrees))
        heard = add_noise(fit_length(convolve(source, taps), samples), rate, snr_db, rng)
        target = fit_length(pad(source, (round(rooms.DIRECT_SECONDS * rate), 0)), samples)
        return {
            "input": heard * 0.05 / (rms(heard) + 1e-9),
            "target": target * 0.05 / (rms(target) + 1e-9),
            "recorded": add_noise(recorded, rate, snr_db, rng),
            "played": played,
        }
