"""A loss that learns what tells a restored voice from a real one."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import leaky_relu, pad

from ddsp_dereverb.dsp.lengths import Lengths, in_steps, mean_within, of_rows, within
from ddsp_dereverb.dsp.phase import unit
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.metrics.losses import AudioLoss, random_excerpts
from ddsp_dereverb.metrics.restoration import SPEECH_DENSITY, loudness, nearer_in_level
from ddsp_dereverb.networks.features import SHARED_HZ

HOPS_PER_FRAME = 4


def picture(audio: Tensor, rate: int, frame: float) -> Tensor:
    """`(item, 5, freq, frame)` below 4 kHz: loudness, and that times the phase's steps each way."""
    spectrum = STFT(frame, frame / HOPS_PER_FRAME)(audio.flatten(0, -2), rate)
    spectrum = spectrum[:, : round(SHARED_HZ * frame)] * ((SPEECH_DENSITY * frame) ** -0.5 / rate)
    level, phasors = loudness(power(spectrum) * SPEECH_DENSITY), unit(spectrum, 1e-4)
    # Without the turn of each bin's own frequency, a steady tone looks the same in all of them.
    turns = torch.arange(spectrum.shape[1], device=audio.device, dtype=audio.dtype)[:, None]
    carrier = torch.exp(-2j * torch.pi / HOPS_PER_FRAME * turns)
    in_time = pad(phasors[..., 1:] * phasors[..., :-1].conj_physical() * carrier, (1, 0))
    in_frequency = pad(phasors[:, 1:] * phasors[:, :-1].conj_physical(), (0, 0, 1, 0))
    steps = [level * part for step in (in_time, in_frequency) for part in (step.real, step.imag)]
    return torch.stack([level, *steps], -1).permute(0, 3, 1, 2)  # channels last are faster


class Discriminator(nn.Module):
    """Each layer's features and frames. The last are scores: 1 for real, 0 for restored."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Conv2d(inputs, width, 3, stride, 1)
            for inputs, stride in ((5, 2), (width, 1), (width, 2), (width, 1))
        )
        self.score = nn.Conv2d(width, 1, 1)

    def forward(self, image: Tensor, counts: Lengths = None) -> list[tuple[Tensor, Lengths]]:
        features = []
        for layer in self.layers:
            assert isinstance(layer, nn.Conv2d)
            image = leaky_relu(layer(within(image, counts)), 0.2)
            counts = in_steps(counts, layer.stride[1])
            features.append((image, counts))
        return [*features, (self.score(image), counts)]


def mean(values: Tensor, counts: Lengths) -> Tensor:
    return mean_within(values, counts).mean()


class AdversarialLoss(AudioLoss):
    """How easily small discriminators tell the estimate from the target, below 4 kHz.

    Other losses ask for the average of all voices that could have been spoken, which is none of
    them. With scores D and features F, this is mean((D(estimate) - 1)²) plus `matching` times the
    relative distance of F, averaged over a discriminator for each of `frames`.

    Its parameters get the gradient of their own least-squares loss from the same `backward`, so
    one optimiser trains both sides. It is 0 in evaluation mode, since its judgement changes as it
    learns and so cannot rank checkpoints.

    Args:
        frames: Seconds.
        seconds: Of each item, from a random start.
        head_start: Calls in which only the discriminators learn.

    Example:
        >>> loss, target = AdversarialLoss(head_start=0), torch.randn(1, 1, 8000) / 20
        >>> bool(loss(target.roll(400), target, 8000) > loss(target, target, 8000))
        True
    """

    calls: Tensor

    def __init__(
        self,
        frames: Sequence[float] = (0.008, 0.064),
        width: int = 32,
        seconds: float = 1.5,
        matching: float = 2.0,
        head_start: int = 60,
    ) -> None:
        super().__init__()
        self.frames, self.seconds = list(frames), seconds
        self.matching, self.head_start = matching, head_start
        self.discriminators = nn.ModuleList(Discriminator(width) for _ in frames)
        self.register_buffer("calls", torch.tensor(0))

    def contest(self, judge: nn.Module, restored: Tensor, real: Tensor, counts: Lengths) -> Tensor:
        """The model's loss and the discriminator's. Neither passes gradients to the other side."""
        *of_real, (accepted, last) = judge(real, counts)
        refused, _ = judge(restored.detach(), counts)[-1]
        judging = mean((accepted - 1).square() + refused.square(), last)
        frozen = {name: value.detach() for name, value in judge.named_parameters()}
        *features, (scores, _) = functional_call(judge, frozen, (restored, counts))
        distances = [
            mean((found - wanted.detach()).abs(), n) / (mean(wanted.detach().abs(), n) + 1e-6)
            for (found, n), (wanted, _) in zip(features, of_real, strict=True)
        ]
        fooling = mean((scores - 1).square(), last)
        return torch.stack([fooling + self.matching * torch.stack(distances).mean(), judging])

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        if not self.training:
            return estimate.new_zeros(())
        # Level says nothing of how real a voice is.
        both = torch.stack([nearer_in_level(estimate, target, 1.0, own), target], 1)
        both, own = random_excerpts(both, round(self.seconds * rate), own)
        losses = []
        for judge, frame in zip(self.discriminators, self.frames, strict=True):
            restored, real = (picture(x, rate, frame) for x in (both[:, 0], both[:, 1].detach()))
            counts = STFT(frame, frame / HOPS_PER_FRAME).frames(of_rows(own, len(real)), rate)
            losses.append(self.contest(judge, restored, real, counts))
        fooling, judging = torch.stack(losses).mean(0)
        self.calls += 1
        return fooling * (self.calls > self.head_start) + (judging - judging.detach())
