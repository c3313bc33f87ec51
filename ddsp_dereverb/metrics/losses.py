"""Training losses on `(batch, channel, time)` audio. All are sized in seconds and hertz.

With `lengths`, the loss of a padded batch is the mean of the losses that its items have alone.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

from ddsp_dereverb.dsp.lengths import GivenLengths, Lengths, as_batch, beside, mean_within, within
from ddsp_dereverb.dsp.levels import mean_square
from ddsp_dereverb.dsp.stft import STFT, power, waveform
from ddsp_dereverb.errors import InputError

__all__ = [
    "DecayTimeLoss",
    "DetectionLoss",
    "ErrorLevelLoss",
    "HearingLoss",
    "LevelLoss",
    "MAELoss",
    "MultiResolutionSTFTLoss",
    "SISDRLoss",
]


def pair(estimate: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Two shapes that differ could broadcast, and give a wrong loss without a word."""
    estimate, target = waveform(estimate, 2), waveform(target, 2)
    if estimate.shape != target.shape:
        shapes = f"{tuple(estimate.shape)} and the target {tuple(target.shape)}"
        raise InputError("bad_shape", f"the estimate is shaped {shapes}", "give both one shape")
    return estimate, target


def padded_pair(
    estimate: Tensor, target: Tensor, lengths: GivenLengths
) -> tuple[Tensor, Tensor, Lengths]:
    """`pair`, as batches with zeros for padding."""
    estimate, target = pair(estimate, target)
    return as_batch(estimate, lengths)[0], *as_batch(target, lengths)


def random_excerpts(
    audio: Tensor, samples: int, lengths: Lengths, random: bool = True
) -> tuple[Tensor, Lengths]:
    """A stretch of each item and its length, for a costly loss. Without `random`, the middle."""
    place = float(torch.rand(())) if random else 0.5
    if lengths is None:
        start = int(place * max(audio.shape[-1] - samples, 0))
        return audio[..., start : start + samples], None
    starts = beside((place * (lengths - samples).clamp(min=0)).long(), audio)
    index = starts + torch.arange(min(samples, audio.shape[-1]), device=audio.device)
    return audio.take_along_dim(index, -1), lengths.clamp(max=samples)


def whole_windows(lengths: Lengths, size: int, step: int) -> Lengths:
    return None if lengths is None else (lengths - size) // step + 1


def energy(audio: Tensor, lengths: Lengths = None) -> Tensor:
    return mean_square(audio, lengths) + 1e-12


def spectrogram(transform: STFT, audio: Tensor, rate: int) -> Tensor:
    """Power per hertz, which is the same for the same sound at any rate."""
    return power(transform(audio, rate)) / (transform.frame * rate**2)


class AudioLoss(nn.Module):
    """A subclass compares two batches of one shape, which have zeros beyond their `own` lengths."""

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        raise NotImplementedError

    def forward(
        self, estimate: Tensor, target: Tensor, rate: int, lengths: GivenLengths = None
    ) -> Tensor:
        estimate, target, own = padded_pair(estimate, target, lengths)
        return self.compare(estimate, target, rate, own)


class MAELoss(AudioLoss):
    """Mean absolute error of the samples.

    mean(|estimate - target|), in units of full scale. It is the loss of Paulus and Torcoli.

    Example:
        >>> MAELoss()(torch.full((1, 1, 100), 0.25), torch.zeros(1, 1, 100), 8000).item()
        0.25
    """

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        return mean_within((estimate - target).abs(), own).mean()


class SISDRLoss(AudioLoss):
    """Negative scale-invariant signal-to-distortion ratio in dB, levelling off at 50 dB.

    10 log10(|e - a s|² / |a s|² + 1e-5) with a = <e, s> / |s|², for estimate e and target s, over
    all channels of an item (Le Roux et al., 2019).

    Example:
        >>> target = torch.randn(1, 1, 8000)
        >>> round(SISDRLoss()(2 * target, target, 8000).item())
        -50
    """

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        shared = mean_within(estimate * target, own).mean(-2, keepdim=True)
        scaled = target * shared / energy(target, own)
        return 10 * (energy(estimate - scaled, own) / energy(scaled, own) + 1e-5).log10().mean()


class ErrorLevelLoss(AudioLoss):
    """The error's level in dB, down to `floor_db` re full scale. Defined for a silent target.

    10 log10(mean((estimate - target)²) + 10^(floor_db / 10)) for each item.

    Example:
        >>> silence = torch.zeros(1, 1, 100)
        >>> round(ErrorLevelLoss()(silence + 0.1, silence, 8000).item())
        -20
    """

    def __init__(self, floor_db: float = -52.0) -> None:
        super().__init__()
        self.floor_db = floor_db

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        return 10 * (energy(estimate - target, own) + 10 ** (self.floor_db / 10)).log10().mean()


class MultiResolutionSTFTLoss(AudioLoss):
    """Relative RMS distance of magnitudes raised to `exponent`, averaged over frame lengths.

    Bins above 4 kHz count less in proportion to their frequency, so the band that only high rates
    have does not outweigh the rest. With `match_level`, both signals are first given one level.

    For each of `frames`, in seconds: sqrt(sum(w (|E|^c - |S|^c)²) / sum(w |S|^2c)), with the
    spectra E of the estimate and S of the target, c = `exponent` and w = min(1, 4 kHz / f)².

    Example:
        >>> target = torch.randn(1, 1, 8000)
        >>> round(MultiResolutionSTFTLoss()(-2 * target, target, 8000).item(), 2)
        0.0
    """

    def __init__(
        self,
        frames: Sequence[float] = (0.016, 0.032, 0.064),
        exponent: float = 0.3,
        match_level: bool = True,
    ) -> None:
        super().__init__()
        self.transforms = [STFT(frame, frame / 2) for frame in frames]
        self.exponent, self.match_level = exponent, match_level

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        def distance(transform: STFT) -> Tensor:
            weight = (4000 / transform.frequencies(rate, target).clamp(min=4000))[:, None].square()
            found, wanted = (spectrogram(transform, x, rate) + floor for x in (estimate, target))
            found, wanted = ((x.log() * (self.exponent / 2)).exp() for x in (found, wanted))
            found, wanted = (within(x, transform.frames(own, rate)) for x in (found, wanted))
            error = (weight * (found - wanted).square()).sum((-3, -2, -1))
            return (error / (weight * wanted.square()).sum((-3, -2, -1)) + 1e-6).sqrt().mean()

        floor = 1e-6 * energy(target, own)[..., None] / 4000
        if self.match_level:
            estimate = estimate * (energy(target, own) / energy(estimate, own)).sqrt()
        return torch.stack([distance(each) for each in self.transforms]).mean()


def bark(hz: Any) -> Any:
    """Of a tensor, or of a plain number, since older torch cannot compile a tensor's `float`."""
    atan: Any = torch.atan if isinstance(hz, Tensor) else math.atan
    return 13 * atan(0.00076 * hz) + 3.5 * atan((hz / 7500) ** 2)


def hearing_threshold_db(hz: Tensor) -> Tensor:
    """Terhardt's approximation of the threshold in quiet."""
    khz = hz.clamp(min=30) / 1000
    return 3.64 * khz**-0.8 - 6.5 * torch.exp(-0.6 * (khz - 3.3).square()) + 1e-3 * khz**4


class HearingLoss(AudioLoss):
    """Audible differences below 8 kHz, blind to level and to steady colouring.

    One term compares loudness in half-Bark bands, and counts sound that was added more than sound
    that was lost. The other is one minus the correlation of band envelopes over 0.4 s. They follow
    the ideas of PESQ and ESTOI, but are not those measures.

    The loss is the first term plus `envelope_weight` times the second. Loudness is Zwicker's
    (power + threshold)^0.23, with Terhardt's threshold in quiet.

    Example:
        >>> target = torch.randn(1, 1, 8000)
        >>> loss = HearingLoss()
        >>> bool(loss(0.1 * target, target, 8000) < loss(target.roll(2000), target, 8000))
        True
    """

    def __init__(self, envelope_weight: float = 2.0) -> None:
        super().__init__()
        self.transform, self.envelope_weight = STFT(0.032, 0.016), envelope_weight

    def loudness_term(self, found: Tensor, wanted: Tensor, hz: Tensor, counts: Lengths) -> Tensor:
        colour = (mean_within(found, counts) + 1e3) / (mean_within(wanted, counts) + 1e3)
        wanted = wanted * colour.clamp(0.1, 10)
        gain = (wanted.sum(-2, keepdim=True) + 5e3) / (found.sum(-2, keepdim=True) + 5e3)
        found = found * gain.clamp(0.01, 5).sqrt()
        quiet = (10 ** (hearing_threshold_db(hz) / 10))[:, None]
        heard, meant = (0.187 * ((x + quiet).log() * 0.23).exp() for x in (found, wanted))
        audible = ((heard - meant).abs() - 0.2 * torch.minimum(heard, meant)).relu()
        added = (((found + 50) / (wanted + 50)) ** 1.2).clamp(max=12)
        added = added * (added - 2).clamp(0, 1)
        per_frame = 2.1 * (audible.square().mean(-2) + 1e-6).sqrt()
        per_frame = per_frame + 0.2 * (audible * added).mean(-2)
        # The worst moments of each syllable decide how it sounds.
        syllables = avg_pool1d(pad(within(per_frame, counts), (10, 10)) ** 4, 20, 10) + 1e-12
        return mean_within(syllables.sqrt(), whole_windows(counts, 0, 10)).sqrt().mean()

    def envelope_term(self, found: Tensor, wanted: Tensor, counts: Lengths) -> Tensor:
        def unit(values: Tensor, axis: int) -> Tensor:
            values = values - values.mean(axis, keepdim=True)
            return values * (values.square().sum(axis, keepdim=True) + 1e-6).rsqrt()

        span, step = 24, 6
        first, second = (
            (pad(x, (0, max(span - x.shape[-1], 0))) + 1e3).sqrt().unfold(-1, span, step)
            for x in (found, wanted)
        )
        windows = None if counts is None else (counts - span).clamp(min=0) // step + 1
        agreement = (unit(unit(first, -1), -3) * unit(unit(second, -1), -3)).sum(-3)
        speaking = (second.square().sum(-3) > 1e5).to(agreement.dtype)
        speaking = within(speaking.mT, windows).flatten(1)
        wrong = ((1 - agreement).mT.flatten(1) * speaking).sum(1)
        return (wrong / speaking.sum(1).clamp(min=1)).mean()

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        # A silent target has no level to hear it at, so such an item is compared with itself.
        silent = ~target.flatten(-2).any(-1)[..., None, None]
        estimate = estimate.masked_fill(silent, 0)
        hz = self.transform.frequencies(rate, target)
        count = 2 * math.floor(bark(min(rate / 2, 8000.0))) - 2
        middles = torch.arange(2, count + 2, device=hz.device)[:, None]
        bands = (1 - (2 * bark(hz) - middles).abs()).clamp(min=0)
        centres = bands @ hz / bands.sum(1)
        found, wanted = (bands @ spectrogram(self.transform, x, rate) for x in (estimate, target))
        # As if heard at a conversational 85 dB over the threshold at 1 kHz.
        counts = self.transform.frames(own, rate)
        found, wanted = (
            3e8 * x / (mean_within(x[..., 4:30, :].sum(-2, keepdim=True), counts) + 1e-16)
            for x in (found, wanted)
        )
        first, second = (x[..., :32, :].unflatten(-2, (16, 2)).sum(-2) for x in (found, wanted))
        envelopes = self.envelope_term(first, second, counts)
        return self.loudness_term(found, wanted, centres, counts) + self.envelope_weight * envelopes


class LevelLoss(AudioLoss):
    """Squared log ratio of the energies; anchors the gain that level-blind losses leave free.

    ln(mean(estimate²) / mean(target²))² for each item.

    Example:
        >>> target = torch.randn(1, 1, 8000)
        >>> round(LevelLoss()(math.e * target, target, 8000).item(), 2)
        4.0
    """

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        return (energy(estimate, own) / energy(target, own)).log().square().mean()


class DecayTimeLoss(nn.Module):
    """Laplace likelihood of `(batch, octave)` seconds under a `DecayTimeNetwork`'s output.

    The spread is learnt beside the estimate and does not weight it, or hard rooms would be given
    up on. Targets that are NaN are left out.

    For the `(batch, 2, octave)` output m and ln(b), the error is d = |m - ln(target)|, and the loss
    is d + 0.02 (d / b + ln(b)).

    Example:
        >>> estimate = torch.zeros(1, 2, 6)  # 1 s in each octave
        >>> round(DecayTimeLoss()(estimate, torch.full((1, 6), math.e), 8000).item(), 2)
        1.02
    """

    def forward(self, estimate: Tensor, target: Tensor, rate: int) -> Tensor:
        middle, log_spread = estimate.unbind(-2)
        error = (middle - target.nan_to_num(1.0).log()).abs()
        likelihood = error.detach() / log_spread.exp() + log_spread
        return ((error + 0.02 * likelihood) * target.isfinite()).mean()


class DetectionLoss(AudioLoss):
    """Cross-entropy of log odds against labels of 0 and 1.

    Example:
        >>> round(DetectionLoss()(torch.zeros(1, 1, 800), torch.ones(1, 1, 800), 8000).item(), 2)
        0.69
    """

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        errors = nn.functional.binary_cross_entropy_with_logits(estimate, target, reduction="none")
        return mean_within(errors, own).mean()
