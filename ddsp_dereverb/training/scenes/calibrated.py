"""Takes that come with a recorded sweep or a response of their room."""

import random
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.complex_response import LEAD_SECONDS
from ddsp_dereverb.dereverb.calibrated.drift import stretched
from ddsp_dereverb.dereverb.ciba.division import transfer_function
from ddsp_dereverb.dsp.convolution import convolve, fast_size, fit_length
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.sweeps import exponential_sweep, fade
from ddsp_dereverb.metrics.restoration import SPEECH_RMS
from ddsp_dereverb.reductions import Reductions
from ddsp_dereverb.simulation.rooms import DIRECT_SECONDS, coloured_noise, log_uniform
from ddsp_dereverb.training.scenes.base import Item, Range, RoomScene, Share, add_noise
from ddsp_dereverb.training.scenes.everyday import in_room
from ddsp_dereverb.training.sources import Sources, at_level

SPEED_PER_DEGREE = 0.0017
SWEEP_SECONDS_PER_OCTAVE, SWEEP_FILE_SECONDS = 0.35, 5
RESPONSE_SECONDS = 1.2


def played_sweep(rate: int) -> Tensor:
    """It passes each frequency at the same moment at every rate, and so has the same T60 ratios."""
    end_hz = min(0.495 * rate, 22_000)
    duration = SWEEP_SECONDS_PER_OCTAVE * float(torch.tensor(end_hz / 20).log2())
    sweep = fade(exponential_sweep(rate, duration, 20, end_hz), rate // 50, rate // 500)
    return 0.5 * fit_length(sweep, SWEEP_FILE_SECONDS * rate)[None]


def warmed(taps: Tensor, rate: int, degrees: float) -> Tensor:
    """The response in air that much warmer, with its direct sound where it was."""
    size, lead = fast_size(8 * taps.shape[-1]), round(DIRECT_SECONDS * rate)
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
        target = fit_length(pad(source, (round(DIRECT_SECONDS * rate), 0)), samples)
        return {
            "input": heard * 0.05 / (rms(heard) + 1e-9),
            "target": target * 0.05 / (rms(target) + 1e-9),
            "recorded": add_noise(recorded, rate, snr_db, rng),
            "played": played,
        }


@dataclass
class LiveTalker(RoomScene):
    """For tuning a `RestoringChain`. The talker is `metres` from the spot of the `response`."""

    ring_out = 0.5

    metres: Range = (0.012, 0.08)

    def with_noise(
        self, sources: Sources, heard: Tensor, target: Tensor, rate: int, rng: random.Random
    ) -> tuple[Tensor, Tensor]:
        return add_noise(heard, rate, rng.uniform(*self.snr_db), rng), target

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        voice = sources.voice(max(seconds - self.ring_out, 0.3), rate, rng)
        source = fit_length(fade(voice, rate // 50, rate // 50), round(seconds * rate))
        taps = self.response(sources, rate, rng)[:, : round(RESPONSE_SECONDS * rate)]
        heard, target = in_room(source, taps, rate, log_uniform(rng, *self.metres), rng)
        heard, target = self.with_noise(sources, heard, target, rate, rng)
        gain = SPEECH_RMS / rms(target)
        lead = round(LEAD_SECONDS * rate) - round(DIRECT_SECONDS * rate)
        response = fit_length(pad(taps, (lead, 0)), lead + round(RESPONSE_SECONDS * rate))
        return {"input": heard * gain, "target": target * gain, "response": response}


@dataclass
class OwnRoom(LiveTalker):
    """For adapting a `RestoringChain` to `data.rooms` and to the pauses of `data.takes`.

    The noise is `louder_db` above its level in the takes. Where they hold no voice to measure
    that by, it lies `snr_db` below the voice.
    """

    unused = ("backgrounds", "drums", "noises", "pairs")
    wanted: ClassVar = {
        "speech": "any dry speech, as tuning on generated voices can harm real ones",
        "rooms": "the room's profile",
        "takes": "recordings from the room, for the noise in their pauses",
    }

    measured: Share = 1.0
    metres: Range = (0.01, 1.0)
    louder_db: Range = (-6, 6)

    def response(self, sources: Sources, rate: int, rng: random.Random) -> Tensor:
        """Unvaried, since this very room is to be learnt."""
        return super().response(replace(sources, augment=False), rate, rng)

    def with_noise(
        self, sources: Sources, heard: Tensor, target: Tensor, rate: int, rng: random.Random
    ) -> tuple[Tensor, Tensor]:
        if sources.takes:
            noise, snr_db = sources.takes.noise(heard.shape[-1], rate, rng)
        else:
            noise, snr_db = coloured_noise(tuple(heard.shape), rate, rng), None
        snr_db = rng.uniform(*self.snr_db) if snr_db is None else snr_db
        noise = at_level(noise, rng.uniform(*self.louder_db) - snr_db) * rms(heard)
        # The chain leaves this trace by design. Asked for none, it would stop finding the noise.
        return heard + noise, target + Reductions().gains[1] * noise
