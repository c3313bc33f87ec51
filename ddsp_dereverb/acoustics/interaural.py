"""The interaural cross-correlation coefficient (ISO 3382-1, annex B)."""

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.decay import steps_of
from ddsp_dereverb.acoustics.envelope import Filterbank, cut
from ddsp_dereverb.dsp.convolution import fast_size

EARLY = 0.08  # seconds
LATEST = 1.0  # seconds
LONGEST_LAG = 0.001  # seconds


def peak_correlation(ears: Tensor, rate: float) -> Tensor:
    """max |sum l(t) r(t + lag)| / sqrt(sum l² sum r²) of `(..., 2, time)`, within 1 ms of lag."""
    lag = max(round(LONGEST_LAG * rate), 1)
    size = fast_size(ears.shape[-1] + lag)
    unit = ears * ears.square().sum(-1, keepdim=True).clamp(min=1e-20).rsqrt()
    left, right = torch.fft.rfft(unit, size).unbind(-2)
    correlation = torch.fft.irfft(left.conj() * right, size)
    return torch.cat([correlation[..., -lag:], correlation[..., : lag + 1]], -1).abs().amax(-1)


def interaural_correlation(
    ears: Tensor, onset: Tensor, end: Tensor, bank: Filterbank
) -> tuple[Tensor, Tensor]:
    """Early and late IACC `(..., band)` of `(..., 2, time)`, both ears cut at the earlier onset.

    The late part runs from 80 ms to `end` `(..., band)`, in samples, and for 1 s at most.
    """
    start = onset.amin(-1, keepdim=True).expand_as(onset) - bank.lead
    split, latest = round(EARLY * bank.rate), round(LATEST * bank.rate)
    early, late = [], []
    bands = bank.split(cut(ears, start, bank.lead + latest))
    for (band, zero), stop in zip(bands, end.unbind(-1), strict=True):
        early.append(peak_correlation(band[..., : zero + split], bank.rate))
        tail = band[..., zero + split : zero + latest]
        above_noise = steps_of(tail) + split < stop[..., None, None]
        late.append(peak_correlation(tail * above_noise, bank.rate))
    return torch.stack(early, -1), torch.stack(late, -1)
