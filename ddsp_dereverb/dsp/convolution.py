"""FFTs of whole recordings, and convolution and resampling through them."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import at_least_single
from ddsp_dereverb.dsp.devices import is_plain
from ddsp_dereverb.dsp.lengths import Lengths, at_rate, within

# Long audio is resampled in pieces that fit a cache, which overlap by the filter's ringing.
PIECE_SECONDS, RINGING_SECONDS = 1.0, 0.14
# On a CPU, torch plans each transform anew. For one row of this size or more that takes most of the
# time, and NumPy is two to four times as fast. Before version 2, it has only double precision.
LEAST_SIZE = 2**14 if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else math.inf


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


def _suits_numpy(values: Tensor, size: int, dtype: torch.dtype) -> bool:
    plain = is_plain(values) and values.dtype == dtype
    return plain and size >= LEAST_SIZE and 0 < values.numel() == values.shape[-1]


def long_rfft(audio: Tensor, size: int) -> Tensor:
    """`torch.fft.rfft(audio, size)`, up to rounding."""
    if not _suits_numpy(audio, size, torch.float32):
        spectrum: Tensor = torch.fft.rfft(audio, size)
        return spectrum
    with np.errstate(all="ignore"):
        # Unscaled, it would work in double precision.
        scaled = np.fft.rfft(audio.numpy(force=True), size, norm="forward")
    return torch.from_numpy(scaled).mul_(size)


def long_irfft(spectrum: Tensor, size: int) -> Tensor:
    """`torch.fft.irfft(spectrum, size)`, up to rounding."""
    if not _suits_numpy(spectrum, size, torch.complex64):
        audio: Tensor = torch.fft.irfft(spectrum, size)
        return audio
    with np.errstate(all="ignore"):
        return torch.from_numpy(np.fft.irfft(spectrum.numpy(force=True), size))


def convolve(audio: Tensor, taps: Tensor) -> Tensor:
    """The full linear convolution along the last axis; the other axes broadcast."""
    length = audio.shape[-1] + taps.shape[-1] - 1
    size = fast_size(length)
    first, second = (long_rfft(at_least_single(x), size) for x in (audio, taps))
    return long_irfft(first * second, size)[..., :length]


def _round_the_circle(audio: Tensor, periods: int, down: int, up: int) -> Tensor:
    """From `periods` times `down` samples to as many times `up`."""
    shared = periods * min(up, down) // 2
    spectrum = long_rfft(audio, periods * down)[..., : shared + 1]
    position = torch.linspace(1, 0, shared + 1, device=audio.device, dtype=audio.dtype)
    fade = torch.sin(math.pi / 2 * (position / 0.04).clamp(max=1)).square()
    return long_irfft(spectrum * (fade * up / down), periods * up)


def resample(audio: Tensor, rate: int, new_rate: int, lengths: Lengths = None) -> Tensor:
    """Band-limited resampling without delay. The top 4 % of the shared band is faded out."""
    if rate == new_rate:
        return audio
    common = math.gcd(int(rate), int(new_rate))
    down, up = int(rate) // common, int(new_rate) // common
    audio, samples = at_least_single(audio), audio.shape[-1]
    needed = math.ceil(samples / down)
    if samples <= 2 * PIECE_SECONDS * rate:
        # The margin keeps the filter's ringing from wrapping round.
        periods = fast_size(math.ceil((samples + 0.05 * rate) / down))
        resampled = _round_the_circle(audio, periods, down, up)
    else:
        margin = math.ceil(RINGING_SECONDS * common)
        periods = fast_size(math.ceil(PIECE_SECONDS * common) + 2 * margin)
        step = periods - 2 * margin
        after = (needed + -needed % step + margin) * down - samples
        pieces = pad(audio, (margin * down, after)).unfold(-1, periods * down, step * down)
        resampled = _round_the_circle(pieces, periods, down, up)
        resampled = resampled[..., margin * up : -margin * up].flatten(-2)
    return within(resampled[..., : math.ceil(samples * up / down)], at_rate(lengths, down, up))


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
