"""How a room has changed since its sweep, found from which inverse gives the sparsest sound.

Warmer air or another clock stretches the response in time. Any other change leaves an error, which
an inverse turns into ringing at the response's notches unless it is regularised enough.
"""

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.calibrated.sparsity import EDGES_HZ, LowBand, band_means
from ddsp_dereverb.dsp.curves import band_weight, over_log_frequency
from ddsp_dereverb.dsp.lengths import Lengths
from ddsp_dereverb.dsp.portable import take_complex
from ddsp_dereverb.dsp.stft import bin_frequencies, power

# Each search has a top frequency, a step, and a number of steps either way. Low bands tolerate
# a coarse step; the first search spans 6 °C either way, at 0.17 % per degree.
SEARCHES = ((1000, 5e-4, 20), (2000, 2e-4, 3), (4000, 6e-5, 2))
TRIED_EPSILONS = (1e-4, 1e-3, 4e-3, 1.6e-2, 6.4e-2)


def stretched(transfer: Tensor, stretch: Tensor, bins: int) -> Tensor:
    """The first `bins` of H(f (1 + stretch)): the response, lasting longer by that share."""
    index = torch.arange(bins, device=transfer.device)
    shift = index * stretch
    whole = shift.floor()
    lower = whole.long().add_(index).clamp_(0, transfer.shape[-1] - 2)
    below, above = (take_complex(x, lower) for x in (transfer, transfer[..., 1:]))
    return below + (above - below) * (shift - whole)


@torch.no_grad()
def find_stretch(
    heard: Tensor, inverse: Tensor, rate: int, length: int, lengths: Lengths = None
) -> Tensor:
    """The `(batch, 1, 1)` stretch whose inverse leaves the sparsest spectrogram.

    `heard` and `inverse` are `(batch, channel, freq)` spectra; the audio has `length` samples.
    """
    best = heard.real.new_zeros(len(heard), 1, 1)
    for top_hz, step, reach in SEARCHES:
        low = LowBand(heard, rate, length, top_hz, lengths)
        scores = []
        for offset in range(-reach, reach + 1):
            levels, hz = low.fullness(stretched(inverse, best + offset * step, low.bins))
            scores.append(levels)
        score = (torch.stack(scores, -2) * band_weight(hz, 150, top_hz)).mean(-1)
        lowest = score.argmin(-1, keepdim=True).clamp(1, 2 * reach - 1)
        before, at, after = (score.gather(-1, lowest + side) for side in (-1, 0, 1))
        vertex = (before - after) / (2 * (before + after - 2 * at).clamp(min=1e-9))
        best = best + (lowest - reach + vertex.clamp(-1, 1)) * step
    return best


@torch.no_grad()
def find_epsilon(heard: Tensor, transfer: Tensor, shape: Tensor, rate: int, length: int) -> Tensor:
    """The `(batch, 1, freq)` regulariser, relative to `shape`, that rings least in each band."""
    low, scores = LowBand(heard, rate, length, EDGES_HZ[-1]), []
    transfer, shape = transfer[..., : low.bins], shape[..., : low.bins]
    density = power(transfer).sum(-2, keepdim=True)
    for epsilon in TRIED_EPSILONS:
        levels, hz = low.fullness(
            transfer.conj_physical() * (density + epsilon * shape).reciprocal()
        )
        bands, centres = band_means(hz, (0, rate / 2))
        scores.append(levels @ bands.T)
    best = torch.tensor(TRIED_EPSILONS).log().to(shape)[torch.stack(scores).argmin(0)]
    hz = bin_frequencies(2 * (heard.shape[-1] - 1), rate, heard)
    return over_log_frequency(best, centres, hz).exp()
