"""Which channels of a take belong together.

The channels of an array hear the same mix of voice and room, so their levels rise and fall alike,
and they can share all their gains. A lapel microphone falls silent where a room microphone rings
on, and two talkers take turns. `hear_the_same` asks only whether channels hear the same source,
which is enough to predict across them.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.curves import moving_mean
from ddsp_dereverb.dsp.devices import in_runs, sent
from ddsp_dereverb.dsp.lengths import Lengths, in_steps, within
from ddsp_dereverb.dsp.levels import TINY, mean_over, sounding_frames
from ddsp_dereverb.dsp.stft import full_precision, make_window, power

FRAME_SECONDS = 0.032
_EDGES_HZ = (150, 400, 800, 1600, 4000)
# One minus the cosine between two envelopes. Measured B-format reaches 0.023, and a dry voice
# beside the same with a room that adds 3 dB starts at 0.03. In between, equal dryness decides.
_ALIKE, _UNLIKE, _SAME_DRYNESS_DB = 0.025, 0.045, 0.3
SAME_SOURCE = 0.6


def envelope_products(audio: Tensor, rate: int, lengths: Lengths = None) -> Tensor:
    """`(..., band, channel + 1, channel + 1)`, which add up over the pieces of a long recording.

    They are the inner products of the channels' compressed envelopes and of a row of ones.
    """
    size, edges = round(FRAME_SECONDS * rate), [round(hz * FRAME_SECONDS) for hz in _EDGES_HZ]
    # Frames that do not overlap are enough for measuring.
    frames = pad(audio.detach(), (0, -audio.shape[-1] % size)).unflatten(-1, (-1, size))
    window = make_window("hann", size, audio)
    density = in_runs(lambda run: power(torch.fft.rfft(run * window)[..., : edges[-1]]), frames)
    bands = density.tensor_split(edges[:-1], -1)[1:]
    envelopes = torch.stack([band.sum(-1) for band in bands], -3) ** 0.25
    envelopes = within(pad(envelopes, (0, 0, 0, 1), value=1.0), in_steps(lengths, size))
    return envelopes @ envelopes.mT


def linked_channels(products: Tensor) -> Tensor:
    """`(..., channel, channel)`: 1 for two channels of one array, and 0 for separate ones."""
    norms = products.diagonal(dim1=-2, dim2=-1).sqrt().clamp(min=TINY)
    cosines = (products / norms[..., None] / norms[..., None, :]).mean(-3)
    distance = 1 - cosines[..., :-1, :-1]
    steadiness = 20 * cosines[..., :-1, -1].clamp(min=TINY).log10()
    equally_dry = (steadiness[..., None] - steadiness[..., None, :]).abs() < _SAME_DRYNESS_DB
    alike = (distance < _ALIKE) | ((distance < _UNLIKE) & equally_dry)
    channels = alike.shape[-1]
    links = (alike | torch.eye(channels, dtype=torch.bool, device=alike.device)).to(products.dtype)
    for _ in range(channels.bit_length()):  # a neighbour's neighbour is in the array too
        links = (links @ links).clamp(max=1)
    return links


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
    """The items and the channels of each array in `(batch, channel, time)` audio, but dead ones.

    A stereo pair or an ambisonic microphone is one array. A lapel microphone beside it, or a second
    talker's, is another. Items whose arrays have the same channels are listed together.
    """
    linked_in_each = [[[1]]] * len(audio)
    if audio.shape[1] > 1:
        with full_precision(audio):
            linked_in_each = linked_channels(envelope_products(audio, rate, lengths)).tolist()
    items: dict[tuple[int, ...], list[int]] = {}
    for item, links in enumerate(linked_in_each):
        for channels in {tuple(at for at, linked in enumerate(row) if linked) for row in links}:
            items.setdefault(channels, []).append(item)
    found = [Array(members, list(channels)) for channels, members in items.items()]
    if not audio.is_cpu:  # a GPU would take longer to say which are dead than to clean them
        return found
    live = audio.any(-1)
    sounding = [array for array in found if live[array.at(live)].any()]
    # Silence too must give a result that gradients can pass.
    return sounding or (found if torch.is_grad_enabled() else [])


def hear_the_same(density: Tensor, counts: Lengths = None) -> Tensor:
    """`(batch, channel, 1, 1)`: whether a channel's level rises and falls with the loudest's."""
    envelope = moving_mean(density.detach().sum(-2).sqrt(), 4, counts)
    loudest = envelope.take_along_dim(envelope.sum(-1, keepdim=True).argmax(1, keepdim=True), 1)
    frames = sounding_frames(density)[:, 0]
    first, second = ((x - mean_over(x, frames)) * frames for x in (envelope, loudest))
    agreement = torch.cosine_similarity(first, second, -1, eps=TINY)
    return ((agreement > SAME_SOURCE) | ~envelope.any(-1))[..., None, None]
