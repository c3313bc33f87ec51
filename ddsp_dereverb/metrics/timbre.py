"""The steady colour of a sound, which PESQ and the models of listeners do not hold against it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ddsp_dereverb.dsp.devices import constant
from ddsp_dereverb.dsp.lengths import Lengths
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.dsp.stft import STFT
from ddsp_dereverb.metrics.losses import AudioLoss, pair, spectrogram

LONG_STFT = STFT(0.064, 0.032)
# Bands this far under a sound's loudest are too faint to have a colour.
FAINT = 1e-5


def long_term_power(audio: Tensor, rate: int, centres: Sequence[float], span: float) -> Tensor:
    """`(..., band)` power of `(..., channel, time)` audio, in bands of `span` octaves."""
    hz = LONG_STFT.frequencies(rate, audio).clamp(min=1)
    bands = ((hz / constant(centres, hz)[:, None]).log2().abs() < span / 2).to(hz)
    return spectrogram(LONG_STFT, audio, rate).mean((-3, -1)) @ bands.T


def colouring(reference: Tensor, estimate: Tensor, rate: int) -> Tensor:
    """Decibels between the most raised and the most lowered octave, from 250 Hz to 4 kHz.

    It compares the long-term spectra of `(..., channel, time)` audio, and is blind to level.
    Octaves in which the reference lies 50 dB under its loudest are left out.

    Example:
        >>> audio = torch.randn(1, 8000)
        >>> round(colouring(audio, 2 * audio, 8000).item(), 2)
        0.0
    """
    both, octaves = pair(estimate, reference), (250, 500, 1000, 2000, 4000)
    found, wanted = (long_term_power(x / peak_scale(x), rate, octaves, 1) for x in both)
    change = 10 * (found / wanted).log10()
    faint = wanted < FAINT * wanted.amax(-1, keepdim=True)
    highest = change.masked_fill(faint, -torch.inf).amax(-1)
    return highest - change.masked_fill(faint, torch.inf).amin(-1)


class TimbreLoss(AudioLoss):
    """How far the long-term spectrum is bent, in dB. It is blind to level, and 0 for silence.

    The mean of |d - mean(d)| over the third octaves from 125 Hz to 12.5 kHz that the rate has,
    where d is the estimate's level in the band less the target's.

    Example:
        >>> target = torch.randn(1, 1, 8000)
        >>> round(TimbreLoss()(3 * target, target, 8000).item(), 2)
        0.0
    """

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        thirds = [hz for n in range(21) if (hz := 125 * 2 ** (n / 3)) < 0.44 * rate]
        found, wanted = (long_term_power(x, rate, thirds, 1 / 3) for x in (estimate, target))
        found, wanted = (x / (x.amax(-1, keepdim=True) + 1e-20) + FAINT for x in (found, wanted))
        bend = 10 * (found / wanted).log10()
        bend = (bend - bend.mean(-1, keepdim=True)).abs().mean(-1)
        return (bend * target.flatten(-2).any(-1)).mean()
