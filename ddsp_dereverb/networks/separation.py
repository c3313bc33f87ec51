"""Splitting audio of any channel count into dialogue and background."""

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.blocks import BlockGrid
from ddsp_dereverb.dsp.lengths import GivenLengths, Lengths, checked_audio, if_padded
from ddsp_dereverb.dsp.levels import remove_offset, sounding_samples
from ddsp_dereverb.dsp.parallel import Memory
from ddsp_dereverb.dsp.stft import at_least_single
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.networks.masking import MaskNetwork

NOT_A_SEPARATOR = Message(
    "not_a_separator", "the weights are not of a separator", "give them to `Dereverb` as `tuned`"
)


class Separation(nn.Module):
    """`Separator` with the network that it is given."""

    # Seconds: the block a long file is cut into, its context each side, and the shortest clip.
    block, context, shortest = 30.0, 2.0, 0.25
    memory, keeps_state = Memory(), False

    def __init__(self, network: MaskNetwork) -> None:
        super().__init__()
        if network.target != "dialogue":
            raise InputError(NOT_A_SEPARATOR)
        self.network = network

    def each_alone(self, audio: Tensor, rate: int, lengths: Lengths = None) -> Tensor:
        if type(self.network) is MaskNetwork:  # a subclass may have a `forward` of its own
            mono: Tensor = self.network(audio, rate, as_mono=True, lengths=lengths)
            return mono
        rows = audio[..., None, :].expand(*audio.shape[:-1], self.network.channels, -1)
        own = None if lengths is None else lengths[..., None].expand(audio.shape[:-1])
        dialogue: Tensor = self.network(rows, rate, **if_padded(own)).mean(-2)
        return dialogue

    def forward(
        self, audio: Tensor, rate: int, lengths: GivenLengths = None
    ) -> tuple[Tensor, Tensor]:
        """The dialogue and the background of `(..., channel, time)` audio. They sum to it."""
        audio, own = checked_audio(audio, rate, lengths)
        audio = at_least_single(audio)
        sounding = sounding_samples(audio)
        centred = remove_offset(audio, sounding)
        if audio.ndim > 1 and audio.shape[-2] == self.network.channels == 2:
            # A pair with a dead side is mono, and is shown to the network as such.
            dead = ~centred.any(-1, keepdim=True)
            dialogue = self.network(
                torch.where(dead, centred.flip(-2), centred), rate, **if_padded(own)
            )
        else:
            parts = [
                self.each_alone(part, rate, own) for part in torch.atleast_2d(centred).split(2, -2)
            ]
            dialogue = torch.cat(parts, -2).reshape(audio.shape)
        dialogue = dialogue * sounding
        return dialogue, audio - dialogue

    def in_blocks(self, audio: Tensor, rate: int) -> tuple[Tensor, Tensor]:
        """`forward` for long audio, cut into the blocks that `separate_files` would use."""
        audio, _ = checked_audio(audio, rate, None)
        channels, samples = torch.atleast_2d(audio).shape[-2:]
        grid = BlockGrid.of(samples, channels, rate, self.block, self.context)
        dialogue = grid.joined([self(block, rate)[0] for block in grid.split(audio)])
        return dialogue, audio - dialogue
