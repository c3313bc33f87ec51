"""Which channels of a take belong together.

`arrays` asks whether they hear the same mix of voice and room, and so can share all their gains.
`hear_the_same` asks only whether they hear the same source, which is enough to predict across them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.survey import loudest_and_sole
from ddsp_dereverb.dsp.curves import moving_mean
from ddsp_dereverb.dsp.lengths import Lengths
from ddsp_dereverb.dsp.levels import TINY, mean_over, sounding_frames
from ddsp_dereverb.dsp.linking import envelope_products, linked_channels
from ddsp_dereverb.dsp.portable import sent
from ddsp_dereverb.dsp.stft import STFT, full_precision, power

SAME_SOURCE = 0.6


class Array(NamedTuple):
    """Channels that are one array in each of these items."""

    items: list[int]
    channels: list[int]

    def at(self, values: Tensor) -> tuple[Tensor | slice, Tensor | slice]:
        """Its index into these `(batch, channel, ...)` values."""
        if (len(self.items), len(self.channels)) == values.shape[:2]:
            return slice(None), slice(None)
        items, channels = (sent(torch.tensor(each), values.device) for each in self)
        return items[:, None], channels


def arrays(audio: Tensor, rate: int, lengths: Lengths = None) -> list[Array]:
    """The items and the channels of each array in `(batch, channel, time)` audio.

    A stereo pair or an ambisonic microphone is one array. A lapel microphone beside it, or a second
    talker's, is another. Items whose arrays have the same channels are listed together.
    """
    if audio.shape[1] == 1:
        return [Array(list(range(len(audio))), [0])]
    items: dict[tuple[int, ...], list[int]] = {}
    with full_precision(audio):
        linked_in_each = linked_channels(envelope_products(audio, rate, lengths)).tolist()
    for item, links in enumerate(linked_in_each):
        for channels in {tuple(at for at, linked in enumerate(row) if linked) for row in links}:
            items.setdefault(channels, []).append(item)
    return [Array(members, list(channels)) for channels, members in items.items()]


def hear_the_same(density: Tensor, counts: Lengths = None) -> Tensor:
    """`(batch, channel, 1, 1)`: whether a channel's level rises and falls with the loudest's."""
    envelope = moving_mean(density.detach().sum(-2).sqrt(), 4, counts)
    loudest = envelope.take_along_dim(envelope.sum(-1, keepdim=True).argmax(1, keepdim=True), 1)
    frames = sounding_frames(density)[:, 0]
    first, second = ((x - mean_over(x, frames)) * frames for x in (envelope, loudest))
    agreement = torch.cosine_similarity(first, second, -1, eps=TINY)
    return ((agreement > SAME_SOURCE) | ~envelope.any(-1))[..., None, None]


def is_array(audio: Tensor, transform: STFT, rate: int, lengths: Lengths = None) -> Tensor:
    """Per item, whether two or more microphones, not copies of one, hear the same sound."""
    if audio.shape[1] == 1:
        return audio.new_zeros(len(audio), dtype=torch.bool)
    density = power(transform(audio.detach(), rate))
    same = hear_the_same(density, transform.frames(lengths, rate))[..., 0]
    return ~loudest_and_sole(audio * same)[1]
