"""The losses of the restoring network. They are defined for a silent target.

They take speech to be at `SPEECH_RMS`, as the scenes put it, so that noise left in a pause counts
as much as noise left between words.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.lengths import Lengths, mean_within, within
from ddsp_dereverb.dsp.phase import at_neighbours, phase_steps, unit
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.metrics.losses import AudioLoss, energy, spectrogram
from ddsp_dereverb.networks.features import FRAME, PHASE_BINS
from ddsp_dereverb.networks.restoration import RestoredAudio

SPEECH_RMS = 0.05
# Of speech, per hertz, if it filled the lowest 4 kHz evenly.
SPEECH_DENSITY = SPEECH_RMS**2 / 4000
NETWORK_STFT = STFT(FRAME, FRAME / 2, "sine")


def loudness(density: Tensor) -> Tensor:
    """Magnitude to the power 0.3, against that of speech, levelling off 70 dB below it."""
    return ((density / SPEECH_DENSITY + 1e-7).log() * 0.15).exp()


def against_speech(audio: Tensor, rate: int) -> Tensor:
    return NETWORK_STFT(audio * ((SPEECH_DENSITY * FRAME) ** -0.5 / rate), rate)


def nearer_in_level(estimate: Tensor, target: Tensor, share: float, lengths: Lengths) -> Tensor:
    """The estimate, moved that share of the way to the target's level in dB."""
    quiet = SPEECH_RMS**2 / 10
    ratio = (energy(target, lengths) + quiet) / (energy(estimate.detach(), lengths) + quiet)
    return estimate * ratio ** (share / 2)


def root_mean(errors: Tensor, hz: Tensor, counts: Lengths) -> Tensor:
    """The mean over items of each one's RMS, so that items that are nearly right still count.

    Above 4 kHz, weights fall with frequency, or the band that only high rates have would dominate.
    """
    weight = (4000 / hz.clamp(min=4000)).square()[:, None] / (hz <= 4000).sum()
    return (mean_within((errors * weight).sum(-2), counts).flatten(1).mean(-1) + 1e-4).sqrt().mean()


class SpectrumLoss(AudioLoss):
    """The distance of compressed magnitudes, averaged over frame lengths.

    Sound that was lost counts `lost_weight` times as much as sound that was added, since listeners
    forgive a trace of a room sooner than a hole in a voice.
    """

    def __init__(
        self, frames: Sequence[float] = (0.016, 0.032, 0.064), lost_weight: float = 1.5
    ) -> None:
        super().__init__()
        self.transforms = [STFT(frame, frame / 2) for frame in frames]
        self.lost_weight = lost_weight

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        # How loud the direct sound was can only be guessed, so most of a wrong level is forgiven.
        estimate = nearer_in_level(estimate, target, 0.6, own)
        distances = []
        for transform in self.transforms:
            found, wanted = (loudness(spectrogram(transform, x, rate)) for x in (estimate, target))
            errors = (found - wanted).square() * torch.where(found < wanted, self.lost_weight, 1)
            hz, counts = transform.frequencies(rate, target), transform.frames(own, rate)
            distances.append(root_mean(errors, hz, counts))
        return torch.stack(distances).mean()


class PhaseLoss(AudioLoss):
    """The distance of unit phasors where the target is loud. It needs a target aligned in phase.

    Unlike a distance of complex values, it gives no reason to turn down what is uncertain.
    """

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        found, wanted = (against_speech(x, rate) for x in (estimate, target))
        errors = power(unit(found, 1e-3) - unit(wanted, 1e-3))
        weights = loudness(power(wanted) * SPEECH_DENSITY).square()
        hz, counts = NETWORK_STFT.frequencies(rate, target), NETWORK_STFT.frames(own, rate)
        return root_mean(errors * weights, hz, counts)


class DetailLoss(nn.Module):
    """A loss on what a model's `in_detail` gives, against any of a batch's targets."""

    def forward(
        self, details: RestoredAudio, targets: dict[str, Tensor], rate: int, lengths: Lengths = None
    ) -> Tensor:
        raise NotImplementedError


class PhaseStepLoss(DetailLoss):
    """The squared error of the predicted phase steps. An uncertain step is best made short."""

    def forward(
        self, details: RestoredAudio, targets: dict[str, Tensor], rate: int, lengths: Lengths = None
    ) -> Tensor:
        target = within(targets["target"][:, 0], lengths)
        wanted = against_speech(target, rate)[:, :PHASE_BINS].contiguous()
        level = power(wanted) ** 0.15
        weights = level[:, None] * at_neighbours(level)
        errors = weights * power(details.steps - phase_steps(wanted))
        return mean_within(errors, NETWORK_STFT.frames(lengths, rate)).mean()


class NoiseLoss(DetailLoss):
    """The distance of the noise that was found from `target_noise`, in compressed magnitudes."""

    def forward(
        self, details: RestoredAudio, targets: dict[str, Tensor], rate: int, lengths: Lengths = None
    ) -> Tensor:
        found = loudness(power(details.noise) / (FRAME * rate**2))
        noise = within(targets["target_noise"][:, 0], lengths)
        wanted = loudness(spectrogram(NETWORK_STFT, noise, rate))
        hz, counts = NETWORK_STFT.frequencies(rate, found), NETWORK_STFT.frames(lengths, rate)
        return root_mean((found - wanted).square(), hz, counts)
