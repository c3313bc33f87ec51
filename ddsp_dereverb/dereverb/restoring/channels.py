"""The restoring network on any number of channels."""

from torch import Tensor

from ddsp_dereverb.dereverb.blind.guided import hear_the_same
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.phase import unit
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.networks.restoration.network import RestorationNetwork


def as_one(spectrum: Tensor, members: Tensor, lead: Tensor) -> Tensor:
    """The mean power of the `members`, with the phase of the channel `lead`."""
    density = (power(spectrum) * members).sum(1) / members.sum(1)
    phase = unit(spectrum.detach().take_along_dim(lead, 1)[:, 0], TINY**2)
    return phase * (density + TINY**2).sqrt()


def voice_and_noise(
    network: RestorationNetwork, heard: Tensor, inverted: Tensor | None, rate: int
) -> tuple[Tensor, Tensor]:
    """Spectra of the dry voice and of the noise, from `(batch, channel, freq, frame)` spectra.

    Channels that hear the same sound share the network's controls, which keeps that sound's
    direction. Any other channel, such as a second talker's microphone, gets its own.
    """
    if heard.shape[1] == 1:
        controls = network.controls(heard[:, 0], rate, None if inverted is None else inverted[:, 0])
        return network.voice(controls, heard, inverted)[0], heard * controls.masks[:, 2:]
    density = power(heard.detach())
    energy, same = density.sum((2, 3), keepdim=True), hear_the_same(density)
    # The first channel, which is W in ambisonics, leads unless another is far louder.
    lead = (same & (energy >= energy.amax(1, keepdim=True) / 4)).byte().argmax(1, keepdim=True)
    members = (same & (energy > 0)).scatter(1, lead, True)
    other = None if inverted is None else as_one(inverted, members, lead)
    controls = network.controls(as_one(heard, members, lead), rate, other)
    voice, noise = network.voice(controls, heard, inverted)[0], heard * controls.masks[:, 2:]
    apart = ~same[..., 0, 0]
    if not apart.any():
        return voice, noise
    other = None if inverted is None else inverted[apart][:, None]
    own_voice, own_noise = voice_and_noise(network, heard[apart][:, None], other, rate)
    return voice.index_put((apart,), own_voice[:, 0]), noise.index_put((apart,), own_noise[:, 0])
