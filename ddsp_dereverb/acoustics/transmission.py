"""The speech transmission index of IEC 60268-16, by Schroeder's indirect method."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.decay import steps_of
from ddsp_dereverb.acoustics.envelope import Filterbank, band_envelopes, checked_response
from ddsp_dereverb.acoustics.faults import Conditions, Fault
from ddsp_dereverb.dsp.bands import band_centres
from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.errors import bad_setting

STI_BANDS_HZ = (125, 250, 500, 1000, 2000, 4000, 8000)
MODULATIONS_HZ = (0.63, 0.8, 1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8, 10, 12.5)
# For a male talker: the weight of each octave, and what each shares with the next.
WEIGHTS = (0.085, 0.127, 0.230, 0.233, 0.309, 0.224, 0.173)
REDUNDANCIES = (0.085, 0.078, 0.065, 0.011, 0.047, 0.095)

Noise = Tensor | Sequence[float] | float | None


def transmission_indices(
    energy: Tensor, bank: Filterbank, snr_db: Noise, usable: Tensor
) -> tuple[Tensor, Conditions]:
    """Of `(..., band + 1, step)` energy: each band's modulation transfer index, and last the STI.

    An octave is made of the `usable` bands within it. The nearest one stands in for it at the
    ends, but not in the middle.
    """
    energy, usable = energy[..., :-1, :], usable[..., :-1]
    snr = torch.atleast_1d(torch.as_tensor(math.inf if snr_db is None else snr_db)).to(energy)
    if snr.shape[-1] not in (1, len(STI_BANDS_HZ)):
        cause = f"{snr.shape[-1]} signal-to-noise ratios were given"
        raise bad_setting(cause, "give one, or one per octave from 125 Hz")
    snr = snr.clamp(-100, 100).expand(*snr.shape[:-1], len(STI_BANDS_HZ))
    hz, octaves_hz = energy.new_tensor(bank.centres), energy.new_tensor(STI_BANDS_HZ)
    angles = 2 * math.pi * bank.step * steps_of(energy)[:, None] * energy.new_tensor(MODULATIONS_HZ)
    shares = energy / energy.sum(-1, keepdim=True).clamp(min=1e-15)
    transfer = torch.stack([shares @ angles.cos(), shares @ angles.sin()])
    distance = ((hz / octaves_hz[:, None]).log2().abs() - 0.4).clamp(min=0)
    pooling = (-50 * distance - 1000 * ~usable[..., None, :]).softmax(-1)

    def index(parts: Tensor, snr: Tensor) -> Tensor:
        depth = (parts.square().sum(0) + 1e-12).sqrt() / (1 + 10 ** (-snr[..., None] / 10))
        apparent_db = 10 / math.log(10) * depth.clamp(0.01, 0.99).logit()
        return (apparent_db.clamp(-15, 15) / 30 + 0.5).mean(-1)

    octaves = index(pooling @ transfer, snr)
    shared = (octaves[..., 1:] * octaves[..., :-1] + 1e-12).sqrt()
    sti = octaves @ energy.new_tensor(WEIGHTS) - shared @ energy.new_tensor(REDUNDANCIES)
    bands = index(transfer, over_log_frequency(snr, STI_BANDS_HZ, hz))
    missing = pad(((hz >= 500) & (hz <= 4000) & ~usable).any(-1, keepdim=True), (len(hz), 0))
    return torch.cat([bands, sti.clamp(0, 1)[..., None]], -1), [(Fault.RANGE, missing)]


def speech_transmission_index(response: Tensor, rate: float, snr_db: Noise = None) -> Tensor:
    """How much of the modulation of speech survives `(..., time)` responses, from 0 to 1.

    In each octave, m(F) = |sum h² exp(-2 pi i F t)| / sum h² / (1 + 10^(-SNR / 10)). The index is
    a weighted mean of 10 log10(m / (1 - m)) within ±15 dB. `snr_db` is speech over noise: one
    number, or `(..., 7)` for the octaves from 125 Hz to 8 kHz. Octaves that the rate cannot hold
    repeat the highest that it can. Masking, which needs absolute levels, is left out.

    It passes gradients. For a measured response, `analyze_response` takes the noise floor out.

    Example:
        >>> pulse = torch.eye(1, 8000)[0]
        >>> round(speech_transmission_index(pulse, 16_000, snr_db=0).item(), 2)
        0.5
    """
    bank = Filterbank(rate, band_centres(rate)[1:8], 1, reverse=False)
    padded = pad(checked_response(response, 1), (2 * bank.lead, bank.ringing))
    energy = band_envelopes(padded, bank, hilbert=False).steps
    usable = torch.ones_like(energy[..., 0], dtype=torch.bool)
    return transmission_indices(energy, bank, snr_db, usable)[0][..., -1]
