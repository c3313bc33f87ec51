"""Which items of a batch one long FFT can invert together, and their rooms as one."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.calibrated.transfer import fft_size
from ddsp_dereverb.dereverb.ciba.deconvolution import Calibration
from ddsp_dereverb.dsp.lengths import stacked


class Stack(NamedTuple):
    """A `Calibration` for each row of these `items`, or a single one for all, on a first axis.

    The edges in `band_hz` are `(room, 1, 1)`, and `size` is that of the FFT.
    """

    items: list[int]
    size: int
    response: Tensor
    ratio: Tensor
    band_hz: tuple[Tensor, Tensor]


def stacks(
    rooms: Sequence[Calibration], samples: Sequence[int], channels: int, rate: int
) -> list[Stack]:
    """The search for the doubt feels the FFT's size, so each item gets the one it would alone."""
    groups: dict[tuple[int, int], list[int]] = {}
    for item, (room, length) in enumerate(zip(rooms, samples, strict=True)):
        size = fft_size(length, room.response.shape[-1], rate)
        groups.setdefault((size, len(room.response)), []).append(item)
    found = []
    for (size, heard_by), items in groups.items():
        members = [rooms[item] for item in items for _ in range(channels // heard_by)]
        members = members[:1] if all(each is members[0] for each in members) else members
        response = stacked([each.response for each in members])
        ratio = torch.stack([each.ratio.expand(heard_by, -1) for each in members])
        edges = [each.band_hz or (10.0, rate / 2) for each in members]
        low, high = torch.tensor(edges, dtype=response.dtype).to(response.device).T[..., None, None]
        found.append(Stack(items, size, response, ratio, (low, high)))
    return found
