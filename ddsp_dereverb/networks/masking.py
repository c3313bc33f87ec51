"""Paulus and Torcoli's rate-independent masks, and the separation of dialogue with them."""

from typing import Any

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.blocks import BlockGrid
from ddsp_dereverb.dsp.checks import at_least_single
from ddsp_dereverb.dsp.devices import Memory
from ddsp_dereverb.dsp.lengths import (
    GivenLengths,
    Lengths,
    checked_audio,
    checked_batch,
    checked_lengths,
    if_padded,
    of_rows,
    within,
)
from ddsp_dereverb.dsp.levels import peak_scale, remove_offset, sounding_samples
from ddsp_dereverb.dsp.stft import STFT, Parts, Spectrum, frame_sizes, waveform
from ddsp_dereverb.errors import InputError, Message, bad_setting
from ddsp_dereverb.networks.cores import CNNCore, CompactCore, UNetCore
from ddsp_dereverb.networks.features import unit_gain

NOT_A_SEPARATOR = Message(
    "not_a_separator", "the weights are not of a separator", "give them to `Dereverb` as `tuned`"
)


class MaskNetwork(nn.Module):
    """Estimates a target in `(..., channel, time)` audio, at any rate from 8 kHz.

    Nothing in it depends on the rate: frames are sized in seconds, and the level and the whitening
    statistics come from the input.

    Output channel i is the inverse STFT of the sum over j of M(i, j) X(j), with the real masks
    M = scale core(X) + offset (Paulus and Torcoli, section II-B). It has the input's shape.

    Args:
        core: `compact`, or `cnn` or `unet` from Paulus and Torcoli (2022).
        channels: 1 or 2. There is one real mask for each pair of input and output channel.
        frame: Length of the sine window in seconds; frames overlap by half.
        target: What it is trained to keep, `dialogue` or `dry`.
        core_settings: Sizes of the core, such as `width` or `blocks`.

    Example:
        >>> network = MaskNetwork("compact", channels=2, width=16, blocks=1)
        >>> [network(torch.randn(2, rate // 2), rate).shape for rate in (8000, 48_000)]
        [torch.Size([2, 4000]), torch.Size([2, 24000])]
    """

    def __init__(
        self,
        core: str = "compact",
        channels: int = 2,
        frame: float = 2048 / 48_000,
        target: str = "dialogue",
        **core_settings: int,
    ) -> None:
        super().__init__()
        if channels not in (1, 2):
            raise bad_setting(f"a network has 1 or 2 channels, not {channels}")
        self.settings: dict[str, Any] = dict(
            core=core, channels=channels, frame=frame, target=target, **core_settings
        )
        self.channels, self.target = channels, target
        self.transform = STFT(frame, frame / 2, "sine")
        self.core: nn.Module
        if core == "compact":
            self.core = CompactCore(channels, frame, **core_settings)
        elif core in ("cnn", "unet"):
            self.core = (CNNCore if core == "cnn" else UNetCore)(channels, **core_settings)
        else:
            raise bad_setting(f"unknown core {core!r}", "use compact, cnn or unet")
        # The published cores end in values around zero; the compact one in ready gains.
        self.scale = nn.Parameter(torch.tensor(1.0 if core == "compact" else 0.25))
        self.offset = nn.Parameter(torch.tensor(0.0 if core == "compact" else 0.5 / channels))

    def masks(self, spectrum: Spectrum, rate: int, lengths: Lengths = None) -> Tensor:
        """`(batch, output, input, freq, frame)` masks for `transform` of audio with `lengths`."""
        spacing_hz = rate / frame_sizes(rate, self.transform.frame, self.transform.hop)[0]
        gain, dtype = unit_gain(spectrum, spacing_hz), self.scale.dtype
        seen = Parts((gain * spectrum.real).to(dtype), (gain * spectrum.imag).to(dtype))
        masks: Tensor = self.core(seen, spacing_hz, self.transform.frames(lengths, rate))
        masks = masks.to(spectrum.real.dtype) * self.scale + self.offset
        return masks.unflatten(1, (self.channels, self.channels))

    def _masked(self, items: Tensor, rate: int, lengths: Lengths) -> Tensor:
        """Mono `(batch, channel, time)` items go to all inputs, and get the mean of the outputs."""
        scale = peak_scale(items)
        spectrum = self.transform(items / scale, rate)
        masks = self.masks(spectrum.expand(-1, self.channels, -1, -1), rate, lengths)
        if items.shape[1] == 1:
            kept = masks.mT.sum((1, 2)).mT[:, None] / self.channels * spectrum
        else:
            kept = (masks * spectrum[:, None]).sum(2)
        return within(self.transform.inverse(kept, rate, items.shape[-1]) * scale, lengths)

    def on_mono(self, audio: Tensor, rate: int, lengths: Lengths = None) -> Tensor:
        """The mean output for `(..., time)` audio that is on all its channels alike."""
        rows = waveform(audio)[..., None, None, :].flatten(0, -3)
        items, own = checked_batch(rows, rate, of_rows(lengths, len(rows)))
        return self._masked(items, rate, own).reshape(audio.shape)

    def forward(
        self,
        audio: Tensor,
        rate: int,
        *,
        as_mono: bool = False,
        lengths: GivenLengths = None,
        spectra: bool = False,
    ) -> Tensor:
        """With `as_mono` it gives `on_mono` of each channel, and with `spectra`, their `masks`."""
        if spectra:
            return self.masks(audio, rate, None if lengths is None else torch.as_tensor(lengths))
        if as_mono:
            return self.on_mono(audio, rate, checked_lengths(lengths, audio))
        items, own = checked_batch(audio, rate, lengths)
        if audio.shape[-2] != self.channels:
            cause = f"this network takes {self.channels} channels, not {audio.shape[-2]}"
            raise InputError("bad_shape", cause, "give that many, or use other weights")
        return self._masked(items, rate, own).reshape(audio.shape)


class Separation(nn.Module):
    """`Separator` with the network that it is given."""

    # Seconds: the block a long file is cut into, its context each side, and the shortest clip.
    block, context, shortest = 30.0, 2.0, 0.25
    memory, keeps_state = Memory(), False

    def __init__(self, network: MaskNetwork) -> None:
        super().__init__()
        if getattr(network, "target", None) != "dialogue":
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
            pair = torch.where(dead, centred.flip(-2), centred)
            dialogue = self.network(pair, rate, **if_padded(own))
        else:
            parts = (self.each_alone(x, rate, own) for x in torch.atleast_2d(centred).split(2, -2))
            dialogue = torch.cat(list(parts), -2).reshape(audio.shape)
        dialogue = dialogue * sounding
        return dialogue, audio - dialogue

    def in_blocks(self, audio: Tensor, rate: int) -> tuple[Tensor, Tensor]:
        """`forward` for long audio, cut into the blocks that `separate_files` would use."""
        audio, _ = checked_audio(audio, rate, None)
        channels, samples = torch.atleast_2d(audio).shape[-2:]
        grid = BlockGrid.of(samples, channels, rate, self.block, self.context)
        dialogue = grid.joined([self(block, rate)[0] for block in grid.split(audio)])
        return dialogue, audio - dialogue
