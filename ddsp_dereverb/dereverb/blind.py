"""The stages that need no response: for distinct echoes, for prediction, and for the tail."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.response import loudest_and_sole
from ddsp_dereverb.dereverb.arrays import hear_the_same
from ddsp_dereverb.dereverb.prediction import MAR
from ddsp_dereverb.dsp.checks import Described
from ddsp_dereverb.dsp.convolution import convolve, fit_length, resample
from ddsp_dereverb.dsp.curves import band_weight, by_samples, moving_mean, over_log_frequency
from ddsp_dereverb.dsp.devices import constant, sent
from ddsp_dereverb.dsp.lengths import (
    GivenLengths,
    Lengths,
    as_batch,
    at_rate,
    mean_within,
    of_items,
    within,
)
from ddsp_dereverb.dsp.levels import TINY, mean_over, over_channels, sounding_frames
from ddsp_dereverb.dsp.stft import (
    STFT,
    bin_frequencies,
    frame_sizes,
    full_precision,
    make_window,
    power,
    waveform,
)
from ddsp_dereverb.networks.masking import MaskNetwork

# An echo is a distinct repeat, as from a far wall, so many seconds late.
# Earlier peaks are a voice's pitch, or reflections that belong to the room.
EARLIEST, LATEST = 0.04, 0.55
SEARCH_RATE, SEARCH_HZ = 8000, (150, 3800)
# Samples in each of the pieces whose cepstra are added. A fixed size ignores any padding.
SEARCH_SIZE = 2**16
# A peak of the cepstrum must be this many times the RMS of the 30 ms either side. Chance gives 5.
DISTINCT, AROUND = 8.0, 0.03
ECHOES, FIT_ROUNDS = 2, 4
ECHO_STFT = STFT(0.064, 0.032, "sine")
# Its gain is smoothed over 125 Hz either way, and its presence over 1 s, which is judged in a
# voice's band.
BINS, FRAMES, VOICE_BINS = 4, 16, slice(10, 250)
# The inverse of the strongest echo rings for so many seconds.
STRONGEST, RINGING = 0.85, 4
# Weights that follow each point shorten the steps, so they are smoothed and the steps lengthened.
OVERSHOOT = 1.3

# Prediction only harms sound that is dry already, which the network changes by less than this.
DRY_CHANGE = 0.015
# Above half of these, tails are short and near the noise, and are left to the network.
ARRAY_RATE, SINGLE_RATE = 16_000, 8000
GAP_STFT, GAP_BINS = STFT(0.064, 0.032, "sine"), slice(8, 240)
# By chance, a filter lowers dry speech by up to 0.25 dB. In a steady room it gets 1.3 dB or more.
CHANCE_DB, SURE_DB = 0.3, 0.6


def find_echo(audio: Tensor, rate: int, lengths: Lengths = None) -> tuple[Tensor, Tensor]:
    """For `(..., time)` audio, its likeliest echo's delay in samples, and whether it is distinct.

    An echo puts a ripple on the logarithm of the spectrum, and so a peak in the cepstrum.
    """
    low, size = resample(audio.detach(), rate, SEARCH_RATE, lengths), SEARCH_SIZE
    pieces = pad(low, (0, -low.shape[-1] % size)).unflatten(-1, (-1, size))
    density = power(torch.fft.rfft(pieces))
    level = (density / (density.mean(-1, keepdim=True) + TINY) + 1e-6).log()
    level = (level * (pieces != 0).to(low.dtype).mean(-1, keepdim=True)).sum(-2)
    band = band_weight(bin_frequencies(size, SEARCH_RATE, low), *SEARCH_HZ)
    first, last, around = (round(each * SEARCH_RATE) for each in (EARLIEST, LATEST, AROUND))
    # The analytic cepstrum's envelope finds a peak that lies between samples, or has any phase.
    cepstrum = power(torch.fft.ifft(level * band, size)[..., first - around // 4 : last + around])
    # A mean of roots is hardly raised by the peak itself.
    usual = moving_mean(cepstrum.sqrt(), around).square()
    searched = slice(around // 4, around // 4 + last - first)
    height, place = (cepstrum / (usual + TINY))[..., searched].max(-1, keepdim=True)
    return ((place + first) * (rate / SEARCH_RATE)).round().long(), height > DISTINCT**2


def delayed(audio: Tensor, samples: Tensor) -> Tensor:
    source = torch.arange(audio.shape[-1], device=audio.device) - samples
    return audio.take_along_dim(source.clamp(min=0), -1) * (source >= 0)


def smooth(values: Tensor, reach: int, lengths: Lengths = None) -> Tensor:
    """A mean along the last axis, whose weights fall with the distance."""
    return moving_mean(moving_mean(values, reach, lengths), reach, lengths)


def undone(audio: Tensor, rate: int, delay: Tensor, gain: Tensor) -> Tensor:
    """The y of x(t) = y(t) + e * y(t - delay), where e has that `gain` in each bin of a frame."""
    size, frame = RINGING * rate, 2 * gain.shape[-1] - 2
    taps = torch.fft.irfft(gain).roll(frame // 2, -1) * make_window("hann", frame, audio)
    echo = torch.fft.rfft(delayed(fit_length(taps, rate), delay - frame // 2), size)
    # The echo's own filter may start before its delay, and its inverse a little before time zero.
    inverse = torch.fft.irfft(1 / (1 + echo), size).roll(frame, -1)
    return convolve(audio, inverse)[..., frame : frame + audio.shape[-1]]


def mean_power(density: Tensor, counts: Lengths) -> Tensor:
    return mean_within(density.mean(-2, keepdim=True), counts)


def presence(before: Tensor, after: Tensor, counts: Lengths) -> Tensor:
    """From two `(..., freq, frame)` powers: 1 in frames where `after` is the sparser, else 0."""
    floor = 1e-5 * mean_power(before, counts) + TINY
    drop = ((before + floor) / (after + floor)).log()[..., VOICE_BINS, :].mean(-2)
    drop, size = (smooth(each, FRAMES, counts) for each in (drop, drop.abs()))
    return (0.5 + drop / (0.2 * size + 1e-6)).clamp(0, 1)


@torch.no_grad()
def fit_echo(audio: Tensor, rate: int, delay: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
    """The echo's gain in each bin, and its presence at each sample.

    The gain is a regression on the delayed dry sound. Its weights favour the points where the dry
    sound is quiet, since there the echo is heard alone.
    """
    spectrum, dry, counts = ECHO_STFT(audio, rate), audio, ECHO_STFT.frames(lengths, rate)
    heard = density = power(spectrum)
    gain, present = torch.zeros_like(spectrum[..., 0]), torch.ones_like(heard[..., 0, :])
    for _ in range(FIT_ROUNDS):
        repeat = ECHO_STFT(within(delayed(dry, delay), lengths), rate)
        strength, floor = power(repeat), 1e-6 * mean_power(heard, counts) + TINY
        covering = moving_mean(density.mT, BINS).mT + 0.03 * strength + floor
        weight = present[..., None, :] / covering
        left = (weight * spectrum * repeat.conj_physical()).sum(-1)
        sums = smooth(torch.stack([left.real, left.imag, (weight * strength).sum(-1)]), BINS)
        gain = gain + OVERSHOOT * torch.complex(sums[0], sums[1]) / (sums[2] + 1)
        gain = gain * (power(gain) / STRONGEST**2).clamp(min=1).rsqrt()
        dry = within(undone(audio, rate, delay, gain), lengths)
        spectrum = ECHO_STFT(dry, rate)
        density = power(spectrum)
        present = presence(heard, density, counts)
    step = frame_sizes(rate, ECHO_STFT.frame, ECHO_STFT.hop)[1]
    return gain, by_samples(present, step, audio.shape[-1], 0, counts)


def without_echoes(audio: Tensor, rate: int, lengths: Lengths = None) -> Tensor:
    """`(..., time)` audio less its two strongest distinct echoes. Any other row stays as it is."""
    with full_precision(audio):
        for _ in range(ECHOES):
            delay, distinct = find_echo(audio, rate, lengths)
            if not distinct.any():  # even on a GPU, the wait costs far less than the fit
                break
            # Only where it is heard: beside a talker who has no echo, its inverse would add one.
            gain, present = fit_echo(audio, rate, delay, lengths)
            once = within(audio.lerp(undone(audio, rate, delay, gain), present), lengths)
            audio = torch.where(distinct, once, audio)
    return audio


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
        audio, lengths = as_batch(waveform(audio, 3), lengths)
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
        self.delay, self.strength, self.floor_db = delay, strength, floor_db
        self.transform = STFT(0.032, 0.008)

    def forward(self, audio: Tensor, rate: int, band_t60: dict[float, float]) -> Tensor:
        """`band_t60` gives seconds by centre frequency, as `Room.band_t60` does."""
        spectrum = self.transform(waveform(audio, 2), rate)
        density = with_neighbours(power(spectrum).mean(-3, keepdim=True).flatten(0, -3))
        hz = self.transform.frequencies(rate, spectrum)
        frames = round(self.delay / self.transform.hop)
        t60 = over_log_frequency(constant(list(band_t60.values()), hz), list(band_t60), hz)
        fallen = (-6 * math.log(10) * self.delay / t60).exp()[:, None]
        late = fallen * pad(moving_mean(density, 3), (frames, 0))[..., : density.shape[-1]]
        gain = density / (density + self.strength * late + TINY)
        gain = gain.clamp(min=10 ** (self.floor_db / 20)).unflatten(0, (*audio.shape[:-2], 1))
        return self.transform.inverse(spectrum * gain, rate, audio.shape[-1])
