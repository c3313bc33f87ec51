"""Measures that compare an estimate with its reference, batched over the last axis."""

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.envelope import cut, unit_peak
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.stft import power, stft, waveform
from ddsp_dereverb.errors import InputError, bad_setting

# Keeps ratios within 120 dB either way, and gradients finite on silence.
RATIO_FLOOR = 1e-12


def normalised(*signals: Tensor) -> list[Tensor]:
    """Each with a peak of 1. Lengths that differ could broadcast, and give a wrong score."""
    lengths = [waveform(each).shape[-1] for each in signals]
    if not 0 < min(lengths) == max(lengths):
        cause = f"the signals have {' and '.join(map(str, lengths))} samples"
        raise InputError("bad_shape", cause, "give them one length above 0")
    return [unit_peak(waveform(each)) for each in signals]


def find_delay(reference: Tensor, estimate: Tensor, rate: float, longest: float = 10.0) -> Tensor:
    """The samples by which `estimate` lags, up to `longest` seconds either way.

    The cross-spectrum is whitened, so that the peak marks the direct sound and not a pitch period.
    Polarity is ignored.
    """
    reference, estimate = (normalised(each)[0].detach() for each in (reference, estimate))
    reach = min(round(longest * rate), max(reference.shape[-1], estimate.shape[-1]))
    block = min(round(30 * rate), reference.shape[-1])
    size = fast_size(block + 2 * reach)
    origin = estimate.new_zeros(estimate.shape[:-1], dtype=torch.long)
    cross = estimate.new_zeros(())
    for index, part in enumerate(reference.split(block, -1)):
        around = cut(estimate, origin + index * block - reach, block + 2 * reach)
        cross = cross + torch.fft.rfft(around, size) * torch.fft.rfft(part, size).conj()
    magnitude = cross.abs()
    whitened = cross / (magnitude + 0.1 * magnitude.mean(-1, keepdim=True)).clamp(min=1e-20)
    peak, lag = torch.fft.irfft(whitened, size)[..., : 2 * reach + 1].abs().max(-1)
    return (lag - reach) * (peak > 0)


def align(reference: Tensor, estimate: Tensor, rate: float) -> Tensor:
    """`estimate`, each row shifted by whole samples to match `reference`, and of its length.

    Both are `(..., time)`. The shift is the peak of their whitened cross-correlation, within 10 s
    either way; see `find_delay`.

    Example:
        >>> reference = torch.randn(8000)
        >>> late = torch.cat([torch.zeros(123), reference])
        >>> torch.equal(align(reference, late, 8000), reference)
        True
    """
    delay = find_delay(reference, estimate, rate)
    return cut(estimate.expand(*delay.shape, -1), delay, reference.shape[-1])


def ratio_db(wanted: Tensor, unwanted: Tensor) -> Tensor:
    signal, error = wanted.square().sum(-1), unwanted.square().sum(-1)
    floor = (RATIO_FLOOR * (signal + error)).clamp(min=1e-20)
    return 10 * ((signal + floor).log10() - (error + floor).log10())


def project(audio: Tensor, onto: Tensor) -> Tensor:
    energy = onto.square().sum(-1, keepdim=True).clamp(min=1e-12)
    return (audio * onto).sum(-1, keepdim=True) / energy * onto


def si_sdr(reference: Tensor, estimate: Tensor) -> Tensor:
    """Scale-invariant signal-to-distortion ratio in dB (Le Roux et al., 2019).

    10 log10(|a s|² / |e - a s|²) with a = <e, s> / |s|², for reference s and estimate e.
    A silent estimate scores the lowest value, -120 dB, so that a loss cannot favour it.

    The signals are `(..., time)`, and the result is `(...)`.

    Example:
        >>> time = torch.arange(8000) / 8000
        >>> voice, hum = (torch.sin(2 * torch.pi * hz * time) for hz in (440, 50))
        >>> round(si_sdr(voice, 3 * (voice + 0.1 * hum)).item())
        20
    """
    reference, estimate = normalised(reference, estimate)
    target = project(estimate, reference)
    return ratio_db(target, estimate - target).masked_fill((estimate == 0).all(-1), -120)


def si_sir_sar(target: Tensor, interference: Tensor, estimate: Tensor) -> tuple[Tensor, Tensor]:
    """Scale-invariant signal-to-interference and signal-to-artefact ratios in dB.

    The error of `si_sdr` is split into the part that the two sources span and the rest, so that
    10^(-SDR/10) = 10^(-SIR/10) + 10^(-SAR/10).

    They follow Le Roux et al. (2019). The signals are `(..., time)`, and each ratio is `(...)`.

    Example:
        >>> time = torch.arange(8000) / 8000
        >>> voice, hum, whine = (torch.sin(2 * torch.pi * hz * time) for hz in (440, 50, 3000))
        >>> [round(db.item()) for db in si_sir_sar(voice, hum, voice + 0.1 * hum + 0.01 * whine)]
        [20, 40]
    """
    target, interference, estimate = normalised(target, interference, estimate)
    wanted = project(estimate, target)
    leaked = project(estimate - wanted, interference - project(interference, target))
    return ratio_db(wanted, leaked), ratio_db(wanted, estimate - wanted - leaked)


def spectral_distance(
    reference: Tensor, estimate: Tensor, rate: float, lowest_hz: float = 0
) -> Tensor:
    """Log-spectral distance in dB: the mean over 32 ms frames of the RMS difference over frequency.

    Each signal is scaled to unit power over all frequencies, and bins from `lowest_hz` up are
    compared above a floor 50 dB below the reference's mean power in those bins.

    The signals are `(..., time)`, and the result is `(...)`.

    Example:
        >>> audio = torch.randn(8000)
        >>> round(spectral_distance(audio, 0.1 * audio, 8000).item(), 2)
        0.0
    """
    if not 0 <= lowest_hz < rate / 2:
        raise bad_setting(f"lowest_hz ({lowest_hz:g}) must lie below half the rate ({rate:g} Hz)")

    def spectrogram(audio: Tensor) -> Tensor:
        bins = power(stft(audio, rate, 0.032, 0.016))
        first = round(lowest_hz / (rate / 2) * (bins.shape[-2] - 1))
        return bins[..., first:, :] / bins.mean((-2, -1), keepdim=True).clamp(min=1e-12)

    wanted, found = map(spectrogram, normalised(reference, estimate))
    floor = (1e-5 * wanted.mean((-2, -1), keepdim=True)).clamp(min=1e-12)
    difference = 10 * ((found + floor).log10() - (wanted + floor).log10())
    return difference.square().mean(-2).clamp(min=1e-12).sqrt().mean(-1)
