"""The default's prediction: guided by a mask network for an array, and gated for one microphone."""

import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb.arrays import hear_the_same, is_array
from ddsp_dereverb.dereverb.prediction.mar import MAR
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.lengths import GivenLengths, Lengths, as_batch, at_rate, of_items, within
from ddsp_dereverb.dsp.levels import TINY, mean_over, over_channels, sounding_frames
from ddsp_dereverb.dsp.portable import sent
from ddsp_dereverb.dsp.stft import STFT, power, waveform
from ddsp_dereverb.networks.masking import MaskNetwork

# Prediction only harms sound that is dry already, which the network changes by less than this.
DRY_CHANGE = 0.015
# Above half of these, tails are short and near the noise, and are left to the network.
ARRAY_RATE, SINGLE_RATE = 16_000, 8000
GAP_STFT, GAP_BINS = STFT(0.064, 0.032, "sine"), slice(8, 240)
# By chance, a filter lowers dry speech by up to 0.25 dB. In a steady room it gets 1.3 dB or more.
CHANCE_DB, SURE_DB = 0.3, 0.6


def apply_network(
    network: MaskNetwork, audio: Tensor, rate: int, one_array: bool = False, lengths: Lengths = None
) -> Tensor:
    """Run a mono network on `(batch, channel, time)`.

    Channels that hear the same sound share one mask, which keeps its direction. Any other channel,
    such as a second talker's microphone, gets its own, unless all are known for `one_array`.
    """
    if audio.shape[-2] == 1:
        masked: Tensor = network(audio, rate, lengths=lengths)
        return masked
    spectrum = network.transform(audio, rate)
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
    return within(network.transform.inverse(spectrum * masks, rate, audio.shape[-1]), lengths)


def emptying_db(before: Tensor, after: Tensor, rate: int) -> Tensor:
    """`(batch, 1, 1)`: how far the mean point of a spectrogram falls, as it does when gaps open."""
    heard, left = (power(GAP_STFT(x.detach(), rate))[..., GAP_BINS, :] for x in (before, after))
    sounding = sounding_frames(heard)
    floor = 1e-3 * mean_over(heard, sounding) + TINY
    fall = 10 * ((heard + floor) / (left + floor)).log10().mean(-2, keepdim=True)
    return mean_over(fall, sounding)[:, 0]


class GatedPrediction(nn.Module):
    """For one microphone, prediction needs no guide, and counts only as far as it opens gaps.

    The restoring network follows it, and does as well there with early reflections and above 4 kHz,
    so the frames are long and few. An array can cancel early reflections, and gets a short delay.
    The audio is `(batch, channel, time)` before and after.

    Args:
        network: A mono one, whose estimate of the dry sound gives an array's first weights.

    Example:
        >>> prediction = GatedPrediction(MaskNetwork(channels=1, width=16, blocks=1))
        >>> prediction(torch.randn(3, 2, 8000), 8000).shape
        torch.Size([3, 2, 8000])
    """

    def __init__(self, network: MaskNetwork) -> None:
        super().__init__()
        self.network = network
        self.mono = MAR(0.096, 0.032, delay=0.064, length=0.7, iterations=2, tolerance=0)
        self.multichannel = MAR(0.04, 0.01, delay=0.01, length=0.3, iterations=1)
        # The network magnifies the filter's rounding, which more loading keeps small.
        self.multichannel.most_unknowns, self.multichannel.loading = 88, 5e-5

    def _late_in_singles(self, audio: Tensor, rate: int, lengths: Lengths) -> Tensor:
        """For `(row, 1, time)` channels that are predicted each from its own past."""
        low_rate = min(rate, SINGLE_RATE)
        low = resample(audio, rate, low_rate, lengths)
        dry = self.mono(low, low_rate, lengths=at_rate(lengths, rate, low_rate))
        share = (emptying_db(low, dry, low_rate) - CHANCE_DB) / (SURE_DB - CHANCE_DB)
        return resample(share.clamp(0, 1) * (low - dry), low_rate, rate)[..., : audio.shape[-1]]

    def _late_in_arrays(self, audio: Tensor, rate: int, as_one: bool, lengths: Lengths) -> Tensor:
        """With its first weights from the network's estimate of the dry sound."""
        guide = apply_network(self.network, audio, rate, as_one, lengths)
        heard, kept = (x.detach().flatten(1) for x in (audio, guide))
        changed = 1 - torch.cosine_similarity(heard, kept, eps=1e-9).square()
        share = ((changed - DRY_CHANGE) / DRY_CHANGE).clamp(0, 1)[:, None, None]
        late: Tensor = share * (audio - self.multichannel(audio, rate, guide, lengths=lengths))
        return late

    def forward(
        self, audio: Tensor, rate: int, one_array: bool = False, lengths: GivenLengths = None
    ) -> Tensor:
        """With `one_array`, no channel is taken for a separate talker's."""
        audio, lengths = as_batch(waveform(audio, 3), lengths)
        if audio.shape[1] == 1:
            return within(audio - self._late_in_singles(audio, rate, lengths), lengths)
        low_rate = min(rate, ARRAY_RATE)
        low, own = resample(audio, rate, low_rate, lengths), at_rate(lengths, rate, low_rate)
        array = is_array(low, self.network.transform, low_rate, own)[:, None]
        # Fetched together, since a GPU is waited for each time.
        marks = torch.cat([array, ~array & low.any(-1)], 1).cpu()
        joint = sent(marks[:, 0].nonzero()[:, 0], audio.device)
        alone = sent(marks[:, 1:].nonzero(), audio.device).unbind(1)
        late = torch.zeros_like(audio)
        if len(joint):
            found = self._late_in_arrays(low[joint], low_rate, one_array, of_items(own, joint))
            late[joint] = resample(found, low_rate, rate)[..., : audio.shape[-1]]
        if len(alone[0]):
            own = of_items(lengths, alone[0])
            late[alone] = self._late_in_singles(audio[alone][:, None], rate, own)[:, 0]
        return within(audio - late, lengths)
