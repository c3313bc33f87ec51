"""Following warmer air or another clock, either of which stretches a response in time."""

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.division import envelope
from ddsp_dereverb.dereverb.sparsity import fullness, spectrogram
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.stft import bin_frequencies, power

# Each search has a top frequency, a step, and a number of steps either way. Low bands tolerate
# a coarse step; the first search spans 6 °C either way, at 0.17 % per degree.
SEARCHES = ((1000, 5e-4, 20), (2000, 2e-4, 3), (4000, 6e-5, 2))
EPSILON = 3e-3


def stretched(transfer: Tensor, stretch: Tensor, bins: int) -> Tensor:
    """The first `bins` of H(f (1 + stretch)): the response, lasting longer by that share."""
    index = torch.arange(bins, device=transfer.device)
    shift = index * stretch
    whole = shift.floor()
    lower = (index + whole.long()).clamp(0, transfer.shape[-1] - 2)
    below, above = (transfer.take_along_dim(at, -1) for at in (lower, lower + 1))
    return below + (above - below) * (shift - whole)


@torch.no_grad()
def find_stretch(heard: Tensor, transfer: Tensor, rate: int, length: int) -> Tensor:
    """The `(batch, 1, 1)` stretch whose inverse leaves the sparsest spectrogram.

    `heard` and `transfer` are `(batch, channel, freq)` spectra; the audio has `length` samples.
    """
    size = 2 * (heard.shape[-1] - 1)
    density = power(transfer).sum(-2, keepdim=True)
    inverse = transfer.conj() / (density + EPSILON * envelope(density, rate))
    best = heard.real.new_zeros(len(heard), 1, 1)
    for top_hz, step, reach in SEARCHES:
        low_size = min(fast_size(round(2 * top_hz * size / rate)), size)
        low_rate, bins = rate * low_size / size, low_size // 2 + 1
        low = heard[..., :bins] * band_weight(
            bin_frequencies(low_size, low_rate, heard), 100, top_hz
        )
        scores = []
        for offset in range(-reach, reach + 1):
            dry = (low * stretched(inverse, best + offset * step, bins)).sum(-2, keepdim=True)
            audio = torch.fft.irfft(dry, low_size)[..., : length * low_size // size + 1]
            levels, hz = spectrogram(audio, low_rate)
            scores.append((fullness(levels).mean(-1) * band_weight(hz, 150, top_hz)).mean(-1))
        score = torch.stack(scores, -1)
        lowest = score.argmin(-1, keepdim=True).clamp(1, 2 * reach - 1)
        before, at, after = (score.gather(-1, lowest + side) for side in (-1, 0, 1))
        vertex = (before - after) / (2 * (before + after - 2 * at).clamp(min=1e-9))
        best = best + (lowest - reach + vertex.clamp(-1, 1)) * step
    return best
