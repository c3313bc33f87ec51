"""What scenes share: the form of an item, rooms and noise."""

import random
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ddsp_dereverb.simulation import rooms
from ddsp_dereverb.training.mixing import Checked, Range, Share
from ddsp_dereverb.training.sources import Sources

Item = dict[str, Tensor]


class Scene(Protocol):
    """Gives `input` and `target`. Keys that start with `target` are for the losses.

    Any other key is passed by name to a model that takes it. A scene may list under `unused` the
    folders of `data` that it does not read, so that giving one brings a warning. Under `wanted` it
    may say what belongs in those that it should not go without.
    """

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item: ...


def add_noise(audio: Tensor, rate: int, snr_db: float, rng: random.Random) -> Tensor:
    from torchaudio.functional import add_noise as mix

    # One ratio for all channels together, so that each gets the same noise level.
    noise = rooms.coloured_noise(tuple(audio.shape), rate, rng)
    mixed: Tensor = mix(audio.flatten(), noise.flatten(), torch.tensor(float(snr_db)))
    return mixed.view(audio.shape)


@dataclass
class RoomScene(Checked):
    """The ranges that rooms and noise are drawn from. `measured` is the share of measured rooms."""

    t60: Range = (0.2, 1.3)
    drr_db: Range = (-10, 12)
    snr_db: Range = (28, 58)
    measured: Share = 0.2

    def response(self, sources: Sources, rate: int, rng: random.Random) -> Tensor:
        if rng.random() < self.measured and sources.rooms:
            return sources.measured_response(rate, rng)
        return rooms.SimulatedRoom.draw(rng, self.t60, self.drr_db).response(rate, rng)
