"""Splitting audio of any channel count into dialogue and background."""

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.checks import check_audio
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

    def each_alone(self, audio: Tensor, rate: int) -> Tensor:
        if type(self.network) is MaskNetwork:  # a subclass may have a `forward` of its own
            mono: Tensor = self.network(audio, rate, as_mono=True)
            return mono
        rows = audio[..., None, :].expand(*audio.shape[:-1], self.network.channels, -1)
        dialogue: Tensor = self.network(rows, rate).mean(-2)
        return dialogue

    def forward(self, audio: Tensor, rate: int) -> tuple[Tensor, Tensor]:
        """The dialogue and the background of `(..., channel, time)` audio. They sum to it."""
        check_audio(audio, rate)
        audio = at_least_single(audio)
        sounding = sounding_samples(audio)
        centred = remove_offset(audio, sounding)
        if audio.ndim > 1 and audio.shape[-2] == self.network.channels == 2:
            # A pair with a dead side is mono, and is shown to the network as such.
            dead = ~centred.any(-1, keepdim=True)
            dialogue = self.network(torch.where(dead, centred.flip(-2), centred), rate)
        else:
            parts = [self.each_alone(part, rate) for part in torch.atleast_2d(centred).split(2, -2)]
            dialogue = torch.cat(parts, -2).reshape(audio.shape)
        dialogue = dialogue * sounding
        return dialogue, audio - dialogue
