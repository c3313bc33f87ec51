"""A voice in a room, as a first-order ambisonic microphone hears it."""

import math
import random
from dataclasses import dataclass

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.simulation import rooms
from ddsp_dereverb.training.corpus import load
from ddsp_dereverb.training.scenes.base import Item, RoomScene, add_noise
from ddsp_dereverb.training.sources import Sources, from_direct_sound

# Reflections this soon after the direct sound belong to the target, as prediction keeps them.
EARLY_SECONDS = 0.016


@dataclass
class Ambisonic(RoomScene):
    """Four channels, and as the target their direct and early sound, which keeps its direction.

    Simulated rooms are AmbiX: a plane wave from a random direction, and a diffuse tail. Measured
    rooms keep the order of their files.
    """

    unused = ("backgrounds", "drums", "noises", "pairs")

    def response(self, sources: Sources, rate: int, rng: random.Random) -> Tensor:
        lead = round(rooms.DIRECT_SECONDS * rate)
        if rng.random() < self.measured and sources.rooms:
            piece = sources.rooms.pick(rng)
            taps = load(piece, rate, None)
            if len(taps) != 4:
                cause = "is not B-format"
                remedy = "give data.rooms with four channels"
                raise FileError(piece.path, Message("wrong_kind", cause, remedy))
            return from_direct_sound(taps[:, : 4 * rate], rate, piece.elsewhere, rng)
        taps = rooms.SimulatedRoom.draw(rng, self.t60, self.drr_db).response(rate, rng, 4)
        # In a diffuse field, each figure of eight has a third of the power of W.
        taps[1:] /= math.sqrt(3)
        direction = torch.tensor([rng.gauss(0, 1) for _ in range(3)])
        taps[1:, lead] = direction / direction.norm()
        return taps

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        source, taps = sources.voice(seconds, rate, rng), self.response(sources, rate, rng)
        early = taps[:, : round((rooms.DIRECT_SECONDS + EARLY_SECONDS) * rate)]
        heard, target = (convolve(source, x)[:, : source.shape[-1]] for x in (taps, early))
        heard = add_noise(heard, rate, rng.uniform(*self.snr_db), rng)
        gain = 0.05 / (rms(heard) + 1e-9)
        return {"input": heard * gain, "target": target * gain}
