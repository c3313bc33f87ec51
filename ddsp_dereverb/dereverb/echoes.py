"""Finding distinct echoes in a take, and undoing them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.convolution import convolve, fit_length, resample
from ddsp_dereverb.dsp.curves import band_weight, by_samples, moving_mean
from ddsp_dereverb.dsp.lengths import Lengths, mean_within, within
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import (
    STFT,
    bin_frequencies,
    frame_sizes,
    full_precision,
    make_window,
    power,
)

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
