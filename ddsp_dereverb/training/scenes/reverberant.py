"""A sound in a room, and the same sound without it."""

import math
import random
from dataclasses import dataclass

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.simulation import rooms
from ddsp_dereverb.simulation.dice import Dice
from ddsp_dereverb.simulation.movement import split_direct, tail_elsewhere
from ddsp_dereverb.training.mixing import direct_sound, invert
from ddsp_dereverb.training.pieces import load
from ddsp_dereverb.training.scenes.base import Item, RoomScene, Share, add_noise
from ddsp_dereverb.training.sources import Sources, from_direct_sound

# Reflections this soon after the direct sound belong to the target, as prediction keeps them.
EARLY_SECONDS = 0.016


@dataclass
class Reverberant(RoomScene):
    """One microphone in a room, and the same sound without the room or the noise.

    `dry`, `drums` and `music` are the shares of items with no room, of drums, and of music, which
    mostly comes with a room of its own and is to be left alone. `inverted` is the share that has
    been through the inverse of a slightly stale response, and so rings before and after each sound.
    """

    unused = ("noises", "pairs")

    dry: Share = 0.1
    drums: Share = 0.05
    music: Share = 0.05
    inverted: Share = 0.0

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        kind, samples = rng.random(), round(seconds * rate)
        if kind < self.music:
            music = sources.background(seconds, rate, rng)[:1]
            return {"input": music, "target": music}
        draw = sources.beat if kind < self.music + self.drums else sources.voice
        source = draw(seconds, rate, rng)
        if sources.augment and rng.random() < 0.25:
            # The source stops, so that the room is heard ringing out on its own.
            stop = round(rng.uniform(0.65, 0.9) * samples)
            source = source * ((stop - torch.arange(samples)) / (0.03 * rate)).clamp(0, 1)
        if rng.random() < self.dry:
            heard, target = add_noise(source, rate, rng.uniform(45, 100), rng), source
        else:
            taps = self.response(sources, rate, rng)
            heard = add_noise(convolve(source, taps), rate, rng.uniform(*self.snr_db), rng)
            if rng.random() < self.inverted:
                other = tail_elsewhere(split_direct(taps, rate)[1], rate, rng)
                profile = taps + rooms.log_uniform(rng, 0.01, 0.2) * other
                heard = invert(heard, profile, rate, torch.zeros(()), Dice.of(rng))
            heard, target = heard[:, :samples], direct_sound(source, taps, rate)
        gain = 0.05 / (rms(heard) + 1e-9)
        if sources.augment and rng.random() < 0.08:
            gain = gain * (torch.arange(samples) < rng.uniform(0.7, 0.95) * samples)
        return {"input": heard * gain, "target": target * gain}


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
                remedy = "give data.rooms with four channels"
                raise InputError(Message("wrong_kind", "is not B-format", remedy).about(piece.path))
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
