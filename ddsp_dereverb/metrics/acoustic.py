"""Losses on how a room sounds, which do not ask for the same reflections.

Unlike `analyze_response`, they withhold nothing: noise and silence too have finite gradients.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.decay import backward_sum
from ddsp_dereverb.acoustics.envelope import cut, find_extent, unit_peak
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.devices import constant
from ddsp_dereverb.dsp.stft import bin_frequencies, waveform
from ddsp_dereverb.errors import bad_setting
from ddsp_dereverb.metrics.losses import pair

BANDS_HZ = (125.0, 250.0, 500.0, 1000.0, 2000.0, 4000.0)
# Seconds between the points of a decay curve, and the point at which C50 divides it.
STEP, EARLY_STEPS = 0.0025, 20
# How long the band filters ring either way.
RINGING = 0.05


def octave_gains(hz: Tensor, bands_hz: Sequence[float]) -> Tensor:
    """The `(band, freq)` power gains of eighth-order Butterworth octaves."""
    ratio = hz.clamp(min=1) / constant(bands_hz, hz)[:, None]
    return 1 / (1 + (math.sqrt(2) * (ratio - 1 / ratio)).clamp(-100, 100) ** 8)


def step_energies(taps: Tensor, rate: int, bands_hz: Sequence[float]) -> Tensor:
    """The `(..., band, step)` energy of `(..., time)` taps in each `STEP` from their onset."""
    if max(bands_hz) > rate / 2:
        cause = f"a rate of {rate} Hz has no band at {max(bands_hz):g} Hz"
        raise bad_setting(cause, "choose lower bands")
    lead, steps = round(RINGING * rate), math.ceil(taps.shape[-1] / rate / STEP) + EARLY_STEPS + 1
    edges = lead + (torch.arange(steps + 1, device=taps.device) * (STEP * rate)).round().long()
    size = fast_size(2 * lead + math.ceil(steps * STEP * rate))
    spectrum = torch.fft.rfft(cut(taps, find_extent(unit_peak(taps), rate)[0] - lead, size))
    gains = octave_gains(bin_frequencies(size, rate, taps), bands_hz).sqrt()
    remaining = backward_sum(torch.fft.irfft(spectrum[..., None, :] * gains, size).square())
    # What the filters spread before the onset belongs to the first step.
    return -remaining.index_select(-1, pad(edges[1:], (1, 0))).diff()


def as_decay(remaining: Tensor) -> Tensor:
    """Decibels under the first step, levelling off at -80."""
    return 10 * (remaining / (remaining[..., :1] + 1e-12) + 1e-8).log10()


def energy_decay(taps: Tensor, rate: int, bands_hz: Sequence[float] = BANDS_HZ) -> Tensor:
    """Schroeder's curve of `(..., time)` taps in octave bands: `(..., band, step)` in dB.

    10 log10 E(t) / E(0), where E(t) is the band's energy from t seconds after the onset on, every
    2.5 ms. The filters have no delay, and no noise floor is taken off.

    Example:
        >>> decay = torch.randn(16_000) * 10 ** (-6 * torch.arange(16_000) / 16_000)  # 0.5 s
        >>> round(energy_decay(decay, 16_000)[-1, 100].item(), -1)  # at 4 kHz, after 0.25 s
        -30.0
    """
    return as_decay(backward_sum(step_energies(unit_peak(waveform(taps)), rate, bands_hz)))


def decay_time(curve: Tensor) -> Tensor:
    """T20 in seconds of `energy_decay` curves: their slope from -5 to -25 dB, with soft ends."""
    weight = torch.sigmoid(4 * (-5 - curve)) * torch.sigmoid(4 * (curve + 25)) + 1e-12
    weight = weight / weight.sum(-1, keepdim=True)
    time = STEP * torch.arange(curve.shape[-1], device=curve.device, dtype=curve.dtype)
    time = time - (weight * time).sum(-1, keepdim=True)
    slope = (weight * time * curve).sum(-1) / ((weight * time.square()).sum(-1) + 1e-9)
    return -60 / slope.clamp(-6000, -0.6)


def clarity(curve: Tensor) -> Tensor:
    """C50 in dB of `energy_decay` curves."""
    late_db = curve[..., EARLY_STEPS]
    return 10 * (1 - 10 ** (late_db / 10)).clamp(min=1e-6).log10() - late_db


def curve_error(found: Tensor, wanted: Tensor, depth_db: float) -> Tensor:
    """The mean distance in dB between two curves, until `wanted` has fallen by `depth_db`."""
    weight = torch.sigmoid(wanted + depth_db) + 1e-12
    return ((found - wanted).abs() * weight).sum(-1) / weight.sum(-1)


class ResponseLoss(nn.Module):
    """The mean `error` between the decay curves of two `(..., channel, time)` responses."""

    def __init__(self, bands_hz: Sequence[float] = BANDS_HZ) -> None:
        super().__init__()
        self.bands_hz = tuple(bands_hz)

    def error(self, found: Tensor, wanted: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, estimate: Tensor, target: Tensor, rate: int) -> Tensor:
        """The shorter response is padded. Neither level nor delay counts."""
        samples = max(each.shape[-1] for each in (estimate, target))
        both = pair(*(pad(each, (0, samples - each.shape[-1])) for each in (estimate, target)))
        return self.error(*(energy_decay(each, rate, self.bands_hz) for each in both)).mean()


class EnergyDecayLoss(ResponseLoss):
    """The mean distance in dB between two responses' `energy_decay`, over the target's first 35.

    Example:
        >>> taps = torch.randn(1, 4000) * 0.999 ** torch.arange(4000)
        >>> round(EnergyDecayLoss()(0.5 * taps, taps, 8000).item(), 2)
        0.0
    """

    def error(self, found: Tensor, wanted: Tensor) -> Tensor:
        return curve_error(found, wanted, 35)


class T60Loss(ResponseLoss):
    """The mean of |ln(T20 of the estimate / T20 of the target)| over octave bands.

    Example:
        >>> noise, time = torch.randn(1, 16_000), torch.arange(16_000) / 8000
        >>> loss = T60Loss([2000])(noise * 10 ** (-3 * time), noise * 10 ** (-6 * time), 8000)
        >>> round(loss.exp().item())  # 1 s against 0.5
        2
    """

    def error(self, found: Tensor, wanted: Tensor) -> Tensor:
        return (decay_time(found) / decay_time(wanted)).log().abs()


class C50Loss(ResponseLoss):
    """The mean distance in dB between two responses' C50, over octave bands.

    Example:
        >>> noise = torch.randn(1, 4000, requires_grad=True)
        >>> C50Loss()(noise, torch.randn(1, 4000) * 0.99 ** torch.arange(4000), 8000).backward()
        >>> bool(noise.grad.isfinite().all())
        True
    """

    def error(self, found: Tensor, wanted: Tensor) -> Tensor:
        return (clarity(found) - clarity(wanted)).abs()
