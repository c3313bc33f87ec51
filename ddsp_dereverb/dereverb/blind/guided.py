"""A mask network on any channels, and as the guide of linear prediction."""

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.arrays import hear_the_same
from ddsp_dereverb.dereverb.prediction.mar import MAR
from ddsp_dereverb.dsp.lengths import Lengths, of_items, within
from ddsp_dereverb.dsp.levels import TINY, over_channels
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.networks.masking import MaskNetwork

DRY_CHANGE = 0.015


def apply_network(
    network: MaskNetwork, audio: Tensor, rate: int, one_array: bool = False, lengths: Lengths = None
) -> Tensor:
    """Run a mono network on `(batch, channel, time)`.

    Channels that hear the same sound share one mask, which keeps its direction. Any other channel,
    such as a second talker's microphone, gets its own, unless all are known for `one_array`.
    """
    spectrum = network.transform(audio, rate)
    if audio.shape[-2] == 1:
        masked = spectrum * network(spectrum, rate, lengths=lengths, spectra=True)[:, 0]
        return within(network.transform.inverse(masked, rate, audio.shape[-1]), lengths)
    density = power(spectrum)
    same = hear_the_same(density, network.transform.frames(lengths, rate))
    magnitude = (over_channels(density * same) + TINY**2).sqrt()
    phase = spectrum[:, :1].detach().sgn()
    as_one = magnitude * phase.masked_fill(phase == 0, 1)
    masks = network(as_one, rate, lengths=lengths, spectra=True)[:, 0]
    if not one_array and len((apart := (~same[..., 0, 0]).nonzero(as_tuple=True))[0]):
        # Apple's GPUs index only real numbers.
        own = torch.view_as_complex(torch.view_as_real(spectrum)[apart].contiguous())
        theirs = network(own[:, None], rate, lengths=of_items(lengths, apart[0]), spectra=True)
        masks = masks.expand(spectrum.shape).index_put(apart, theirs[:, 0, 0])
    masked = spectrum * masks
    return within(network.transform.inverse(masked, rate, audio.shape[-1]), lengths)


def guided_late_sound(
    mar: MAR, network: MaskNetwork, audio: Tensor, rate: int, one_array: bool, lengths: Lengths
) -> Tensor:
    """What `mar` predicts, with its first weights from the network's estimate of the dry sound."""
    guide = apply_network(network, audio, rate, one_array, lengths)
    # Prediction only harms sound that is dry already, which the network hardly changes.
    heard, kept = (x.detach().flatten(1) for x in (audio, guide))
    changed = 1 - torch.cosine_similarity(heard, kept, eps=1e-9).square()
    share = ((changed - DRY_CHANGE) / DRY_CHANGE).clamp(0, 1)[:, None, None]
    late: Tensor = share * (audio - mar(audio, rate, guide, lengths=lengths))
    return late
