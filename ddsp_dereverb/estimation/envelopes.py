"""How well a room explains a take, by the power in each band over time."""

from typing import Any

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.curves import moving_mean, over_log_frequency
from ddsp_dereverb.dsp.devices import constant
from ddsp_dereverb.dsp.lengths import GivenLengths, Lengths, within
from ddsp_dereverb.dsp.levels import TINY, mean_over, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, full_precision, power
from ddsp_dereverb.estimation.responses import heard_points
from ddsp_dereverb.metrics.losses import padded_pair
from ddsp_dereverb.simulation.parametric import ParametricRoom, check_fit
from ddsp_dereverb.simulation.synthesis import octave_width

ENVELOPE_STFT = STFT(0.032, 0.016)
RINGING_SECONDS = 3.0


def band_shapes(hz: Tensor, rate: int) -> Tensor:
    """The `(band, freq)` weights of a mean around each of the `heard_points`."""
    points = heard_points(rate)
    shapes = over_log_frequency(torch.eye(len(points), device=hz.device), points, hz)
    return shapes / shapes.sum(1, keepdim=True)


def band_powers(audio: Tensor, rate: int) -> Tensor:
    """The `(..., band, frame)` power per octave of `(..., time)` audio."""
    hz = ENVELOPE_STFT.frequencies(rate, audio)
    # The squares of a Hann window have a mean of 3/8, and half of the spectrum is left out.
    per_hertz = 2 / (3 / 8 * ENVELOPE_STFT.frame * rate**2)
    widths = per_hertz * octave_width(constant(heard_points(rate), hz))
    return widths[:, None] * band_shapes(hz, rate) @ power(ENVELOPE_STFT(audio, rate))


def counted_frames(heard: Tensor, rate: int, lengths: Lengths) -> Tensor:
    """1 for the frames of `band_powers` that are neither padding nor muted."""
    return within(sounding_frames(heard), ENVELOPE_STFT.frames(lengths, rate))


def speech_powers(heard: Tensor, frames: Tensor) -> Tensor:
    """The `(..., band)` mean of `band_powers` while there is talk, so that pauses do not count."""
    level = moving_mean(heard.sum(-2, keepdim=True), 12)
    return mean_over(heard, frames * (level > 0.05 * mean_over(level, frames)))[..., 0]


def modelled(room: ParametricRoom, sent: Tensor, rate: int, **controls: Any) -> Tensor:
    """The `(batch, channel, band, frame)` powers that the room makes of those that were `sent`."""
    hop, frames = ENVELOPE_STFT.seconds_per_frame(rate), sent.shape[-1]
    # A band's mean is that of the room a sixth of an octave to either side of its middle.
    sides = [hz * 2 ** (side / 6) for hz in heard_points(rate) for side in (-1, 1)]
    curves = room.curves(constant(sides, sent), **controls)
    edges = torch.arange(min(frames, round(RINGING_SECONDS / hop)) + 1, device=sent.device) - 0.5
    tail = -room.remaining(curves, hop * edges.to(sent)).diff()
    kernel, direct, noise = (
        each.unflatten(-2, (-1, 2)).mean(-2)[..., None, :, :]
        for each in (tail, curves.direct[..., None], curves.noise[..., None])
    )
    check_fit(kernel[..., 0, :], sent[..., 0, :])
    return direct * sent + convolve(sent, kernel)[..., :frames].clamp(min=0) + noise


def misfit(model: Tensor, heard: Tensor, frames: Tensor) -> Tensor:
    """For each item and band. It is least where the model is the mean of what was heard."""
    means = mean_over(heard, frames).detach()
    floor = 1e-6 * means + 1e-10 * means.amax(-2, keepdim=True) + TINY
    ratio = (heard + floor) / (model + floor)
    return mean_over((ratio - ratio.log()).log(), frames).mean(1)[..., 0]


class RoomFitLoss(nn.Module):
    """The loss of `ParametricRoom.from_speech`: how far `room(dry)` is from sounding like `take`.

    A room acts on each band's power X much as a short filter does, and gives M = k * X + noise.
    With r = Y / M for the take's power Y, the loss is the mean of ln(r - ln r), which is
    Itakura and Saito's distance, levelled off so that stray noises count for little.

    The room, its controls and `dry` all get gradients. So a network that gives a dry voice, or a
    room's `t60` and `drr`, can learn from takes that have no dry version.

    Example:
        >>> dry = torch.randn(1, 1, 16_000) * (torch.arange(16_000) % 8000 < 2000)
        >>> room, loss = ParametricRoom(t60=0.8), RoomFitLoss()
        >>> take = room(dry, 8000)
        >>> bool(loss(room, dry, take, 8000) < loss(room, dry, take, 8000, t60=0.4))
        True
    """

    def forward(
        self,
        room: ParametricRoom,
        dry: Tensor,
        take: Tensor,
        rate: int,
        lengths: GivenLengths = None,
        **controls: Any,
    ) -> Tensor:
        """`dry` and `take` are aligned `(batch, channel, time)`. `controls` are the room's."""
        dry, take, own = padded_pair(dry, take, lengths)
        with full_precision(take):
            sent, heard = band_powers(dry, rate), band_powers(take, rate)
            model = modelled(room, sent, rate, **controls)
            return misfit(model, heard, counted_frames(heard, rate, own)).mean()


class BandEnvelopeLoss(nn.Module):
    """The distance of `RoomFitLoss` between two sounds, for a model that renders a room.

    Example:
        >>> audio = torch.randn(1, 1, 8000)
        >>> BandEnvelopeLoss()(-audio, audio, 8000).item()
        0.0
    """

    def forward(
        self, estimate: Tensor, target: Tensor, rate: int, lengths: GivenLengths = None
    ) -> Tensor:
        estimate, target, own = padded_pair(estimate, target, lengths)
        with full_precision(target):
            model, heard = band_powers(estimate, rate), band_powers(target, rate)
            return misfit(model, heard, counted_frames(heard, rate, own)).mean()
