"""Dialogue over a background."""

import math
import random
from dataclasses import dataclass

import torch

from ddsp_dereverb.dsp.convolution import convolve, fit_length
from ddsp_dereverb.simulation import rooms
from ddsp_dereverb.training.mixing import Checked, Range, Share
from ddsp_dereverb.training.scenes.base import Item
from ddsp_dereverb.training.sources import Sources, at_level


@dataclass
class Programme(Checked):
    """Dialogue over a background, with Paulus and Torcoli's augmentation.

    Args:
        ratio_db: Range of the dialogue's level over the background's.
        ratio_change_db, gain_db: Each is varied by up to this much, either way.
        offset: Up to this many seconds are skipped at the start.
        downmix: Share of stereo items that are mixed down to mono.
        layered, panned, roomy, wordless: Shares of items with two backgrounds, with the dialogue
            off centre, with the dialogue in a room, and with no dialogue.
    """

    unused = ("rooms", "drums", "noises", "pairs")

    channels: int = 2
    ratio_db: Range = (0, 10)
    ratio_change_db: float = 6.0
    gain_db: float = 6.0
    offset: float = 0.01
    downmix: Share = 0.33
    layered: Share = 0.0
    panned: Share = 0.0
    roomy: Share = 0.0
    wordless: Share = 0.0

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        span = seconds + self.offset
        dialogue = sources.voice(span, rate, rng).expand(2, -1)
        bed = sources.background(span, rate, rng)
        if rng.random() < self.layered:
            bed = bed + rng.uniform(0.2, 1) * sources.background(span, rate, rng).flip(0)
        if rng.random() < self.roomy:
            room = rooms.SimulatedRoom.draw(rng, (0.15, 0.7), (0, 15))
            dialogue = convolve(dialogue, room.response(rate, rng, 2))[:, : bed.shape[-1]]
        if rng.random() < self.panned:
            angle = rng.uniform(0, math.pi / 2)
            dialogue = dialogue * torch.tensor([[math.cos(angle)], [math.sin(angle)]])
        ratio = rng.uniform(*self.ratio_db) + self.ratio_change_db * rng.uniform(-1, 1)
        level = -26 + self.gain_db * rng.uniform(-1, 1)
        stems = torch.stack([at_level(dialogue, level), at_level(bed, level - ratio)])
        if rng.random() < self.wordless:
            stems[0] = 0
        if rng.random() < self.downmix or self.channels == 1:
            stems = stems.mean(1, keepdim=True).expand(-1, self.channels, -1)
        start = int(rng.random() * self.offset * rate)
        stems = fit_length(stems[..., start:], round(seconds * rate))
        return {"input": stems.sum(0), "target": stems[0]}
