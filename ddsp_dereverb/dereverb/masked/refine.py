"""An inverse that knows that dry sound is sparse, and so neither rings nor hisses."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb.neighbours import smoothed
from ddsp_dereverb.dsp.curves import moving_mean, regrid
from ddsp_dereverb.dsp.fourier import long_irfft, long_rfft
from ddsp_dereverb.dsp.levels import mean_over, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, power

# For audio that peaks near 1, and a response of unit gain.
FLOOR = 1e-10
# Sound with no pauses has no quiet moments; it is taken to be 25 dB above its noise.
LEAST_SIGNAL_TO_NOISE = 300
# Each step divides by the share that it explains or by the rest, so both stay clear of 0.
EXPLAINED_RANGE, MEAN_KEPT_RANGE = (1e-3, 1 - 1e-6), (0.01, 0.9)
# No point is lowered by over 34 dB, since holes in a spectrogram are heard as chirps.
LEAST_KEPT = 0.02
# A point's power is taken to lie at most 20 dB under the error, which guards the division.
DEEPEST_GAP = 100


class Estimate(NamedTuple):
    """The source's `(batch, 1, freq)` spectrum, and the power of its error per STFT bin."""

    spectrum: Tensor
    error: Tensor


def room_step(
    prior: Estimate, matched: Tensor, gain: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The Wiener correction to `prior`, and the share of each bin's error that it explains.

    `matched` is sum(H* Y) and `gain` is sum(|H|²), over the channels.
    """
    regulariser = regrid(noise / (prior.error + FLOOR), gain.shape[-1])
    weight = (gain + regulariser + FLOOR).reciprocal()
    return (matched - gain * prior.spectrum) * weight, gain * weight


def room_evidence(prior: Estimate, correction: Tensor, explained: Tensor) -> Estimate:
    """What the recording alone says of the source: `room_step` with the prior's pull taken out."""
    explained = regrid(explained, prior.error.shape[-1]).clamp(*EXPLAINED_RANGE)
    spectrum = prior.spectrum + correction / regrid(explained, correction.shape[-1])
    return Estimate(spectrum, prior.error * (1 / explained - 1) + FLOOR)


class Refinement(nn.Module):
    """Minimises |y - h * s|² + sum(noise(f) |S(t, f)|² / power(t, f)), re-estimating the power.

    The first term is diagonal in frequency and the second in the spectrogram, so each is solved
    exactly in turn, and passes on only what the other did not tell it (expectation propagation).
    That takes a few iterations where conjugate gradients take dozens.

    Args:
        iterations: How often the sparsity step runs. With 0, this is a Wiener inverse.
        shrinkage: How many times the error's power is subtracted from each point.
        quantile: The share of the frames that is taken to hold only noise.
    """

    def __init__(self, iterations: int = 2, shrinkage: float = 2.0, quantile: float = 0.1) -> None:
        super().__init__()
        self.iterations, self.shrinkage, self.quantile = iterations, shrinkage, quantile
        self.transform = STFT(0.032, 0.016, "sine")

    def quiet_level(self, density: Tensor, sounding: Tensor) -> Tensor:
        """Per bin, the power in the quietest moments that are not digital silence."""
        steady = moving_mean(moving_mean(density.detach().mT, 2).mT, 3)[..., ::3]
        whole = moving_mean(sounding, 4)[..., ::3] > 0.99
        rank = (self.quantile * whole.sum(-1, keepdim=True)).long()
        ordered = torch.where(whole, steady, math.inf).sort(-1).values
        return ordered.take_along_dim(rank, -1)[..., 0].nan_to_num(posinf=0)

    def starting_point(
        self, density: Tensor, sounding: Tensor, gain: Tensor, least: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Per STFT bin, the mean power of the source and that of the noise."""
        bins = density.shape[-2]
        total = mean_over(density.sum(-3, keepdim=True), sounding)[..., 0] + FLOOR
        quiet = self.quiet_level(density.mean(-3, keepdim=True), sounding)
        noise = quiet.minimum(total / LEAST_SIGNAL_TO_NOISE)
        source = total / (regrid(gain, bins) + FLOOR)
        # An error in the response acts as noise that grows with the source.
        return source, noise + regrid(least, bins) * source

    def sparsity_step(self, rough: Estimate, sounding: Tensor, rate: int, length: int) -> Estimate:
        """Lower the points that hardly rise above the error, and pass on only what is new."""
        size, error = 2 * (rough.spectrum.shape[-1] - 1), rough.error[..., None]
        spectrogram = self.transform(long_irfft(rough.spectrum, size)[..., :length], rate)
        density = smoothed(power(spectrogram)) + error / DEEPEST_GAP
        kept = (1 - self.shrinkage * error / density).clamp(min=LEAST_KEPT)
        # The mean gain only hands `rough` back, which the next room step would count twice.
        mean = mean_over(kept, sounding).clamp(*MEAN_KEPT_RANGE)
        news = self.transform.inverse(spectrogram * ((kept - mean) / (1 - mean)), rate, length)
        return Estimate(long_rfft(news, size), (error * mean / (1 - mean))[..., 0])

    def forward(
        self, audio: Tensor, heard: Tensor, transfer: Tensor, least: Tensor, rate: int
    ) -> Tensor:
        """The `(batch, 1, freq)` spectrum of the source behind `(batch, channel, time)` audio.

        `heard` is the audio's zero-padded spectrum, `transfer` the room's on the same bins, and
        `least` the smallest regulariser to add to its power.
        """
        matched = (transfer.conj_physical() * heard).sum(-2, keepdim=True)
        gain = power(transfer).sum(-2, keepdim=True)
        density = power(self.transform(audio, rate))
        sounding = sounding_frames(density)
        source_power, noise = self.starting_point(density, sounding, gain, least)

        prior = Estimate(torch.zeros_like(matched), source_power)
        for _ in range(self.iterations):
            rough = room_evidence(prior, *room_step(prior, matched, gain, noise))
            prior = self.sparsity_step(rough, sounding, rate, audio.shape[-1])
        correction, _ = room_step(prior, matched, gain, noise)
        return prior.spectrum + correction
