"""The restoring network on any number of channels."""

from torch import Tensor

from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.linking import envelope_products, linked_channels
from ddsp_dereverb.dsp.phase import unit
from ddsp_dereverb.dsp.stft import full_precision, power
from ddsp_dereverb.networks.restoration.network import RestorationNetwork

Group = tuple[list[int], list[int]]


def arrays(audio: Tensor, rate: int) -> list[Group]:
    """The items and the channels of each array in `(batch, channel, time)` audio.

    A stereo pair or an ambisonic microphone is one array. A lapel microphone beside it, or a second
    talker's, is another. Items whose arrays have the same channels are listed together.
    """
    if audio.shape[1] == 1:
        return [(list(range(len(audio))), [0])]
    items: dict[tuple[int, ...], list[int]] = {}
    with full_precision(audio):
        linked_in_each = linked_channels(envelope_products(audio, rate)).tolist()
    for item, links in enumerate(linked_in_each):
        for channels in {tuple(at for at, linked in enumerate(row) if linked) for row in links}:
            items.setdefault(channels, []).append(item)
    return [(members, list(channels)) for channels, members in items.items()]


def as_one(spectrum: Tensor) -> Tensor:
    """The channels' mean power with the phase of the first, which is W in ambisonics."""
    if spectrum.shape[1] == 1:
        return spectrum[:, 0]
    return unit(spectrum[:, 0].detach(), TINY**2) * (power(spectrum).mean(1) + TINY**2).sqrt()


def voice_and_noise(
    network: RestorationNetwork, heard: Tensor, inverted: Tensor | None, rate: int
) -> tuple[Tensor, Tensor]:
    """The dry voice and the noise in an array's `(batch, channel, freq, frame)` spectra.

    The channels share the network's controls, which keeps the voice's direction.
    """
    controls = network.controls(as_one(heard), rate, None if inverted is None else as_one(inverted))
    return network.voice(controls, heard, inverted)[0], heard * controls.masks[:, 2:]
