"""Convolution and resampling through the FFT."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.fourier import long_irfft, long_rfft
from ddsp_dereverb.dsp.lengths import Lengths, at_rate, within
from ddsp_dereverb.dsp.stft import at_least_single


def fast_size(samples: int) -> int:
    """The smallest even FFT size with only small factors that holds `samples`."""
    # SciPy's `next_fast_len` gives the same, but does not compile.
    least = max(math.ceil(samples / 2), 1)
    best, fives = 2 * least, 1
    while fives < best:
        odd = fives
        while odd < best:
            size = odd
            while size < least:
                size *= 2
            if size < best:
                best = size
            odd *= 3
        fives *= 5
    return 2 * best


def fit_length(audio: Tensor, samples: int) -> Tensor:
    """Cut, or pad with zeros, at the end."""
    return pad(audio, (0, samples - audio.shape[-1]))


def convolve(audio: Tensor, taps: Tensor) -> Tensor:
    """The full linear convolution along the last axis; the other axes broadcast."""
    length = audio.shape[-1] + taps.shape[-1] - 1
    size = fast_size(length)
    first, second = (long_rfft(at_least_single(x), size) for x in (audio, taps))
    return long_irfft(first * second, size)[..., :length]


def resample(audio: Tensor, rate: int, new_rate: int, lengths: Lengths = None) -> Tensor:
    """Band-limited resampling without delay. The top 4 % of the shared band is faded out."""
    if rate == new_rate:
        return audio
    common = math.gcd(rate, new_rate)
    down, up = rate // common, new_rate // common
    # The margin keeps the filter's ringing from wrapping round.
    periods = fast_size(math.ceil((audio.shape[-1] + 0.05 * rate) / down))
    shared = periods * min(up, down) // 2
    spectrum = long_rfft(at_least_single(audio), periods * down)[..., : shared + 1]
    position = torch.linspace(1, 0, shared + 1, device=audio.device, dtype=spectrum.real.dtype)
    fade = torch.sin(math.pi / 2 * (position / 0.04).clamp(max=1)).square()
    resampled = long_irfft(spectrum * (fade * up / down), periods * up)
    return within(
        resampled[..., : math.ceil(audio.shape[-1] * up / down)], at_rate(lengths, down, up)
    )


def long_filter(audio: Tensor, taps: Tensor, delay: int = 0) -> Tensor:
    """Convolve by overlap-save, and keep the input's span with `delay` samples taken out."""
    length, overlap = audio.shape[-1], taps.shape[-1] - 1
    blocks = math.ceil(length / max(4 * overlap, 4096))
    size = fast_size(math.ceil(length / blocks) + overlap)
    step = size - overlap
    padded = pad(at_least_single(audio), (overlap - delay, blocks * step - length + delay))
    gain = torch.fft.rfft(at_least_single(taps), size)[..., None, :]
    filtered = torch.fft.irfft(torch.fft.rfft(padded.unfold(-1, size, step)) * gain, size)
    return filtered[..., overlap:].flatten(-2)[..., :length]


def correlate(audio: Tensor, pattern: Tensor) -> Tensor:
    """Cross-correlation; index `i` is `audio` lagging by `i - pattern.shape[-1] + 1` samples."""
    return convolve(audio, pattern.flip(-1))
