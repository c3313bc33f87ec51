"""What a `ParametricRoom` is rendered from: seeded noise, and filters that have a given gain."""

import math

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import convolve, fast_size
from ddsp_dereverb.dsp.curves import smooth_over_octaves
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import STFT, bin_frequencies, power

TAIL_STFT = STFT(0.016, 0.008, "sine")
# Reflections in a second, at first and at the mixing time.
FIRST_DENSITY, MIXED_DENSITY = 250, 2000
SPEED_OF_SOUND = 343.0
FILTER_SECONDS = 0.064


def scrambled(integers: Tensor) -> Tensor:
    """A 32-bit hash of each."""
    for _ in range(3):
        integers = ((integers >> 16) ^ integers) % 2**32 * 0x45D9F3B % 2**32
    return integers


def uniform_noise(
    seed: int | Tensor, use: int, channels: int, samples: range, like: Tensor
) -> Tensor:
    """`(..., channel, time)` values between 0 and 1, for `(...)` seeds and a `use` of 0 or 1.

    They are hashed and not drawn. So they are the same on every device and in pieces of any
    length, and need neither a generator nor an upload.
    """
    channel = torch.arange(channels, device=like.device)
    sample = torch.arange(samples.start, samples.stop, device=like.device)
    seeds = seed.to(like.device)[..., None] if isinstance(seed, Tensor) else seed
    keys = scrambled(scrambled(2 * channel + use) + seeds)
    return ((scrambled(scrambled(sample) ^ keys[..., None]) >> 9).to(like.dtype) + 0.5) / 2**23


def gaussian(uniform: Tensor) -> Tensor:
    return math.sqrt(2) * torch.erfinv(2 * uniform - 1)


def reflections(uniform: Tensor, rate: int, mixing_time: float) -> Tensor:
    """The spectrum of pulses that thicken into noise, with a power of 1 in each band and frame.

    Chance would otherwise move the T20 of a low octave by a tenth.
    """
    time = torch.arange(uniform.shape[-1], device=uniform.device, dtype=uniform.dtype) / rate
    chance = ((FIRST_DENSITY + MIXED_DENSITY * (time / mixing_time).square()) / rate).clamp(max=1)
    pulses = torch.where(uniform < chance, gaussian(uniform / chance), 0)
    spectrum = TAIL_STFT(pulses, rate)
    return spectrum * (smooth_over_octaves(power(spectrum).mT, 1 / 2).mT + TINY).rsqrt()


def tail_coherence(hz: Tensor, metres: Tensor | float) -> Tensor:
    """sinc(k d): how alike the tails of a diffuse field are at two spots `metres` apart."""
    return torch.sinc(2 * hz * metres / SPEED_OF_SOUND)


def as_spaced_pair(spectrum: Tensor, hz: Tensor, metres: float) -> Tensor:
    """Two unrelated `(..., 2, freq, frame)` channels, made as alike as in a diffuse field."""
    coherence = tail_coherence(hz, metres)[:, None]
    mid, side = spectrum.unbind(-3)
    mid, side = mid * (0.5 + coherence / 2).sqrt(), side * (0.5 - coherence / 2).sqrt()
    return torch.stack([mid + side, mid - side], -3)


def filter_hz(rate: int, like: Tensor) -> Tensor:
    """Where `minimum_phase` needs a gain."""
    size = fast_size(round(FILTER_SECONDS * rate))
    return bin_frequencies(size, rate, like)


def octave_width(hz: Tensor) -> Tensor:
    """Power per octave over power per hertz."""
    return hz * math.log(2)


def channel_gains(form: str, azimuth: float, elevation: float) -> list[list[float]]:
    """Of the direct sound and of a diffuse one."""
    turn, tilt = math.radians(azimuth), math.radians(elevation)
    left, front = math.sin(turn) * math.cos(tilt), math.cos(turn) * math.cos(tilt)
    if form == "ambisonic":
        return [[1, left, math.sin(tilt), front], [1] + [3**-0.5] * 3]
    if form == "stereo":
        return [[math.sqrt(1 + left), math.sqrt(1 - left)], [1, 1]]
    return [[1], [1]]


def minimum_phase(gain: Tensor) -> Tensor:
    """The earliest taps with a positive `(..., freq)` power gain. A flat gain gives one pulse."""
    cepstrum = torch.fft.irfft(gain.log() / 2)
    size = cepstrum.shape[-1]
    index = torch.arange(size, device=gain.device)
    folded = cepstrum * (1 + (index.sign() * (size // 2 - index).sign()))
    taps: Tensor = torch.fft.irfft(torch.fft.rfft(folded).exp(), size)
    return taps


def steady_noise(density: Tensor, seed: int | Tensor, channels: int, samples: range) -> Tensor:
    """`(..., channel, time)` noise. A `(..., freq)` `density` of 1 gives a power of 1."""
    taps = minimum_phase(density)[..., None, :]
    run_up = taps.shape[-1]
    white = uniform_noise(seed, 1, channels, range(samples.start, samples.stop + run_up), taps)
    return convolve(gaussian(white), taps)[..., run_up : white.shape[-1]]
