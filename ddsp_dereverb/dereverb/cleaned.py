"""What every algorithm hands back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.programme.plan import Layers


@dataclass
class Cleaned:
    """`(batch, channel, time)` audio at its natural level, and what was done to each item.

    `music` is the share of each that was left as music, and `wordless` says if it has neither
    that nor a voice. `fit` is the share of its sound that the room profile fits, or NaN if too
    little rose above the noise to tell. These three are empty if the method does not look.
    `layers` lets the music of a long file be decided once, and not block by block.
    """

    audio: Tensor
    methods: list[str]
    warnings: list[list[str]]
    music: list[float] = field(default_factory=list)
    wordless: list[bool] = field(default_factory=list)
    fit: list[float] = field(default_factory=list)
    layers: Layers | None = None

    @classmethod
    def by(cls, method: str, audio: Tensor) -> "Cleaned":
        """All items by one method, with nothing to warn of."""
        return cls(audio, [method] * len(audio), [[] for _ in audio])


def as_one_batch(parts: Sequence[Cleaned]) -> Cleaned:
    names = [each.name for each in fields(Cleaned)[1:-1]]
    lists: dict[str, Any] = {
        name: [value for part in parts for value in getattr(part, name)] for name in names
    }
    joined = Cleaned(torch.cat([part.audio for part in parts]), **lists)
    if layers := [part.layers for part in parts if part.layers]:
        joined.layers = Layers.joined(layers)
    return joined
