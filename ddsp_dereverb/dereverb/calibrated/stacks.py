"""Which items of a batch one long FFT can invert together, and their rooms as one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.ciba.deconvolution import Calibration
from ddsp_dereverb.dereverb.ciba.division import transfer_function
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.lengths import Lengths, stacked
from ddsp_dereverb.dsp.portable import constant
from ddsp_dereverb.errors import InputError, Message

# Stretching interpolates between bins, which must lie close for that: the FFT spans at least this
# many lengths of the response, and this many seconds.
LEAST_FFT_RESPONSES, LEAST_FFT_SECONDS = 6, 8


class Stack(NamedTuple):
    """A `Calibration` for each row of these `items`, or a single one for all, on a first axis.

    The edges in `band_hz` are `(room, 1, 1)`, and `size` is that of the FFT.
    """

    items: list[int]
    size: int
    response: Tensor
    ratio: Tensor
    band_hz: tuple[Tensor, Tensor]


class Bins(NamedTuple):
    """The one long FFT of a take. `measured` is 1 in `band_hz`, which the sweep covered."""

    size: int
    lead: int
    rate: int
    hz: Tensor
    band_hz: tuple[Tensor, Tensor]
    measured: Tensor
    length: int
    lengths: Lengths

    def spectrum(self, taps: Tensor) -> Tensor:
        return transfer_function(taps, self.size, self.lead)


def fft_size(length: int, taps: int, rate: int) -> int:
    """Long enough for stretching, and for the inverse to ring both ways without wrapping.

    It has four sizes to the octave, so that clips of about one length can share it.
    """
    seconds = max((length + 2 * taps) / rate, LEAST_FFT_RESPONSES * taps / rate, LEAST_FFT_SECONDS)
    step = 2 ** (math.floor(math.log2(seconds)) - 2)
    return fast_size(math.ceil(seconds / step) * step * rate)


def stacks(
    rooms: Sequence[Calibration], samples: Sequence[int], channels: int, rate: int
) -> list[Stack]:
    """The search for the doubt feels the FFT's size, so each item gets the one it would alone."""
    if len(rooms) != len(samples) or any(len(x.response) not in (1, channels) for x in rooms):
        cause = f"the rooms do not match {len(samples)} items of {channels} channels"
        remedy = "give one room or one for each item, with the audio's channels or a single one"
        raise InputError(Message("bad_shape", cause, remedy))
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
        low, high = constant(edges, response).T[..., None, None]
        found.append(Stack(items, size, response, ratio, (low, high)))
    return found
