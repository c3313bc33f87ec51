"""The stages that need no response: prediction, and suppression of the tail."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.response import loudest_and_sole
from ddsp_dereverb.dereverb.arrays import hear_the_same
from ddsp_dereverb.dereverb.prediction import MAR
from ddsp_dereverb.dsp.checks import Described
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.curves import moving_mean, over_log_frequency
from ddsp_dereverb.dsp.devices import constant, sent
from ddsp_dereverb.dsp.lengths import (
    GivenLengths,
    Lengths,
    at_rate,
    checked_batch,
    of_items,
    within,
)
from ddsp_dereverb.dsp.levels import TINY, mean_over, over_channels, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, power, waveform
from ddsp_dereverb.errors import bad_setting
from ddsp_dereverb.networks.masking import MaskNetwork

# Prediction only harms sound that is dry already, which the network changes by less than this.
DRY_CHANGE = 0.015
# Above half of these, tails are short and near the noise, and are left to the network.
ARRAY_RATE, SINGLE_RATE = 16_000, 8000
GAP_STFT, GAP_BINS = STFT(0.064, 0.032, "sine"), slice(8, 240)
# By chance, a filter lowers dry speech by up to 0.25 dB. In a steady room it gets 1.3 dB or more.
CHANCE_DB, SURE_DB = 0.3, 0.6


def of_spectra(spectrum: Tensor, index: Tensor | tuple[Tensor, ...]) -> Tensor:
    """`spectrum[index]`, frame by frame in memory. Apple's GPUs index only real numbers."""
    return torch.view_as_complex(torch.view_as_real(spectrum.mT)[index].contiguous()).mT


def array_masks(
    network: MaskNetwork, spectrum: Tensor, same: Tensor, rate: int, as_one: bool, lengths: Lengths
) -> Tensor:
    """A mono network's masks for `(batch, channel, freq, frame)`.

    Channels that `hear_the_same` share one, which keeps the sound's direction. Any other channel,
    such as a second talker's microphone, gets its own, unless all are to be taken `as_one`.
    """
    magnitude = (over_channels(power(spectrum) * same) + TINY**2).sqrt()
    phase = spectrum[:, :1].detach().sgn()
    shared = magnitude * phase.masked_fill(phase == 0, 1)
    masks: Tensor = network(shared, rate, lengths=lengths, spectra=True)[:, 0]
    if as_one or not len((apart := (~same[..., 0, 0]).nonzero(as_tuple=True))[0]):
        return masks
    own = of_spectra(spectrum, apart)[:, None]
    theirs = network(own, rate, lengths=of_items(lengths, apart[0]), spectra=True)
    return masks.expand(spectrum.shape).index_put(apart, theirs[:, 0, 0])


def apply_network(network: Any, audio: Tensor, rate: int, lengths: Lengths = None) -> Tensor:
    """Run a mono `MaskNetwork` on `(batch, channel, time)`."""
    if audio.shape[-2] == 1:
        masked: Tensor = network(audio, rate, lengths=lengths)
        return masked
    spectrum = network.transform(audio, rate)
    same = hear_the_same(power(spectrum), network.transform.frames(lengths, rate))
    spectrum = spectrum * array_masks(network, spectrum, same, rate, False, lengths)
    return within(network.transform.inverse(spectrum, rate, audio.shape[-1]), lengths)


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

    def _late_in_arrays(self, audio: Tensor, guide: Tensor, rate: int, lengths: Lengths) -> Tensor:
        """With its first weights from `guide`, the network's estimate of the dry sound."""
        heard, kept = (x.detach().flatten(1) for x in (audio, guide))
        changed = 1 - torch.cosine_similarity(heard, kept, eps=1e-9).square()
        share = ((changed - DRY_CHANGE) / DRY_CHANGE).clamp(0, 1)[:, None, None]
        late: Tensor = share * (audio - self.multichannel(audio, rate, guide, lengths=lengths))
        return late

    def forward(
        self, audio: Tensor, rate: int, one_array: bool = False, lengths: GivenLengths = None
    ) -> Tensor:
        """With `one_array`, no channel is taken for a separate talker's."""
        audio, lengths = checked_batch(audio, rate, lengths, 3)
        if audio.shape[1] == 1:
            return within(audio - self._late_in_singles(audio, rate, lengths), lengths)
        low_rate, transform = min(rate, ARRAY_RATE), self.network.transform
        low, own = resample(audio, rate, low_rate, lengths), at_rate(lengths, rate, low_rate)
        spectrum = transform(low, low_rate)
        same = hear_the_same(power(spectrum), transform.frames(own, low_rate))
        # An array has two or more microphones, not copies of one, that hear the same sound.
        array = ~loudest_and_sole(low * same[..., 0])[1][:, None]
        # Fetched together, since a GPU is waited for each time.
        marks = torch.cat([array, ~array & low.any(-1)], 1).cpu()
        joint = sent(marks[:, 0].nonzero()[:, 0], audio.device)
        alone = sent(marks[:, 1:].nonzero(), audio.device).unbind(1)
        late = torch.zeros_like(audio)
        if len(joint):
            spectrum, own = of_spectra(spectrum, joint), of_items(own, joint)
            masks = array_masks(self.network, spectrum, same[joint], low_rate, one_array, own)
            guide = within(transform.inverse(spectrum * masks, low_rate, low.shape[-1]), own)
            found = self._late_in_arrays(low[joint], guide, low_rate, own)
            late[joint] = resample(found, low_rate, rate)[..., : audio.shape[-1]]
        if len(alone[0]):
            own = of_items(lengths, alone[0])
            late[alone] = self._late_in_singles(audio[alone][:, None], rate, own)[:, 0]
        return within(audio - late, lengths)


def with_neighbours(density: Tensor) -> Tensor:
    """A spectrogram's power with half of the weight on the four neighbours of each point."""
    edged = pad(density, (1, 1, 1, 1), "replicate")
    bins = edged[..., :-2, 1:-1] + edged[..., 2:, 1:-1]
    return density / 2 + (bins + edged[..., 1:-1, :-2] + edged[..., 1:-1, 2:]) / 8


class TailSuppression(Described):
    """Subtracts the power that the sound of `delay` seconds ago has decayed to (Lebart's model).

    It holds wherever the talker stands. All channels get one gain, of `floor_db` at least.

    With P the smoothed power, late(f, t) = 10^(-6 delay / T60(f)) P(f, t - delay), and the gain is
    P / (P + strength late). The audio is `(..., channel, time)` before and after.

    Example:
        >>> tail = torch.randn(1, 8000) * 10 ** (-3 * torch.arange(8000) / 8000)  # a T60 of 1 s
        >>> drier = TailSuppression()(tail, 8000, band_t60={1000: 1.0})
        >>> bool(drier[:, 2000:].norm() < 0.7 * tail[:, 2000:].norm())
        True
    """

    units: ClassVar = {"delay": "s", "strength": "", "floor_db": "dB"}

    def __init__(self, delay: float = 0.064, strength: float = 0.7, floor_db: float = -14) -> None:
        super().__init__()
        if not min(delay, strength) >= 0 >= floor_db:
            raise bad_setting("the delay and strength must be 0 or more, and the floor 0 or less")
        self.delay, self.strength, self.floor_db = delay, strength, floor_db
        self.transform = STFT(0.032, 0.008)

    def forward(self, audio: Tensor, rate: int, band_t60: dict[float, float]) -> Tensor:
        """`band_t60` gives seconds by centre frequency, as `Room.band_t60` does."""
        known = {hz: seconds for hz, seconds in sorted(band_t60.items()) if seconds > 0}
        if not known:
            raise bad_setting("no band has a T60", "give one, or measure the room again")
        spectrum = self.transform(waveform(audio, 2), rate)
        density = with_neighbours(power(spectrum).mean(-3, keepdim=True).flatten(0, -3))
        hz = self.transform.frequencies(rate, spectrum)
        frames = round(self.delay / self.transform.hop)
        t60 = over_log_frequency(constant(list(known.values()), hz), list(known), hz)
        fallen = (-6 * math.log(10) * self.delay / t60).exp()[:, None]
        late = fallen * pad(moving_mean(density, 3), (frames, 0))[..., : density.shape[-1]]
        gain = density / (density + self.strength * late + TINY)
        gain = gain.clamp(min=10 ** (self.floor_db / 20)).unflatten(0, (*audio.shape[:-2], 1))
        return self.transform.inverse(spectrum * gain, rate, audio.shape[-1])
