"""An inverse that knows that dry sound is sparse, and so neither rings nor hisses."""

import math

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.curves import moving_mean, regrid
from ddsp_dereverb.dsp.levels import mean_over, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, power

# For audio that peaks near 1, and a response of unit gain.
FLOOR = 1e-10


def smoothed(density: Tensor) -> Tensor:
    """A spectrogram's power with half of the weight on the four neighbours of each point."""
    edged = nn.functional.pad(density.mT, (1, 1, 1, 1), "replicate")
    around = (
        edged[..., :-2, 1:-1] + edged[..., 2:, 1:-1] + edged[..., 1:-1, :-2] + edged[..., 1:-1, 2:]
    )
    return torch.add(density, around.mT, alpha=0.25) / 2


class Refinement(nn.Module):
    """Minimises |y - h * s|² + sum(noise(f) |S(t, f)|² / power(t, f)), re-estimating the power.

    The first term is diagonal in frequency and the second in the spectrogram, so each is solved
    exactly in turn, and passes on only what the other did not tell it (expectation propagation).
    That takes a few iterations where conjugate gradients take dozens.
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

    def forward(
        self, audio: Tensor, heard: Tensor, transfer: Tensor, least: Tensor, rate: int
    ) -> Tensor:
        """The `(batch, 1, freq)` spectrum of the source behind `(batch, channel, time)` audio.

        `heard` is the audio's zero-padded spectrum, `transfer` the room's on the same bins, and
        `least` the smallest regulariser to add to its power.
        """
        length, fine = audio.shape[-1], heard.shape[-1]
        size = 2 * (fine - 1)
        matched = (transfer.conj() * heard).sum(-2, keepdim=True)
        gain = power(transfer).sum(-2, keepdim=True)

        density = power(self.transform(audio, rate))
        bins, sounding = density.shape[-2], sounding_frames(density)
        total = mean_over(density.sum(-3, keepdim=True), sounding)[..., 0] + FLOOR
        # Sound with no pauses has no quiet moments; it is taken to be 25 dB above its noise.
        noise = self.quiet_level(density.mean(-3, keepdim=True), sounding).minimum(total / 300)
        variance = total / (regrid(gain, bins) + FLOOR)
        noise = noise + regrid(least, bins) * variance

        prior = torch.zeros_like(matched)
        for iteration in range(self.iterations + 1):
            weight = (gain + regrid(noise / (variance + FLOOR), fine) + FLOOR).reciprocal()
            step = (matched - gain * prior) * weight
            if iteration == self.iterations:
                break
            learnt = regrid(gain * weight, bins).clamp(1e-3, 1 - 1e-6)
            error = (variance * (1 / learnt - 1))[..., None] + FLOOR
            rough = torch.fft.irfft(prior + step / regrid(learnt, fine), size)[..., :length]
            spectrum = self.transform(rough, rate)
            keep = (1 - self.shrinkage * error / (smoothed(power(spectrum)) + error / 100)).clamp(
                min=0.02
            )
            kept = mean_over(keep, sounding).clamp(0.01, 0.9)
            news = self.transform.inverse(spectrum * ((keep - kept) / (1 - kept)), rate, length)
            prior, variance = torch.fft.rfft(news, size), (error * kept / (1 - kept))[..., 0]
        return prior + step
