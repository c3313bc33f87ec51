"""Masks for the magnitudes of a voice, and predicted steps for its phase."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from ddsp_dereverb.dsp.checks import check_waveform
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.dsp.phase import NEIGHBOURS, phase_steps, synchronise
from ddsp_dereverb.dsp.stft import STFT, at_least_single, frame_sizes, full_precision, power
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.networks.features import SHARED_HZ, band_position, band_weights
from ddsp_dereverb.networks.restoration.description import (
    FRAME,
    PHASE_BINS,
    as_channels,
    describe,
    local_level,
    log_level,
)
from ddsp_dereverb.networks.restoration.layers import PhaseHead, Trunk

LINEAR_HZ = PHASE_BINS / FRAME
STEPS = len(NEIGHBOURS)
# Gains above 1 can refill what a reflection cancelled.
MOST_GAIN = 1.5
# Beside the trunk's channels, the head sees the masked sound's steps and two levels. The rest is
# padding, since convolutions run fastest on multiples of 16 channels.
HEAD_FEATURES = 16


class Restoration(NamedTuple):
    """What the network makes of `(batch, freq, frame)` spectra.

    Attributes:
        dry: The voice.
        masks: `(batch, 3, freq, frame)` gains: of the take and of its inverted version, whose sum
            is the voice before its phase is restored, and of the take that gives its noise.
        steps: The voice's predicted `phase_steps` in the lowest `PHASE_BINS`.
    """

    dry: Tensor
    masks: Tensor
    steps: Tensor


class RestoredAudio(NamedTuple):
    """`(batch, 1, time)` audio, and for the losses the spectrum of its noise and its `steps`."""

    audio: Tensor
    noise: Tensor
    steps: Tensor


class RestorationNetwork(nn.Module):
    """Takes the room and the noise out of `(..., 1, time)` speech, at any rate from 8 kHz.

    Real masks give the magnitudes over the whole band. Below 2 kHz, a head predicts how the dry
    voice's phase steps from each point of the spectrogram to the next, and `synchronise` finds the
    phase that takes those steps. The output is only ever the input, rescaled and turned in phase.

    Args:
        width, blocks: Channels and depth of the trunk's bottleneck.
        fine: Channels of the trunk at full resolution.
        head: Channels of the phase head.
        iterations: Of `synchronise`.

    >>> RestorationNetwork(16, 1, 8, 12)(torch.randn(2, 1, 8000), 8000).shape
    torch.Size([2, 1, 8000])
    """

    channels, target = 1, "dry"

    def __init__(
        self, width: int = 96, blocks: int = 4, fine: int = 32, head: int = 48, iterations: int = 4
    ) -> None:
        super().__init__()
        self.settings: dict[str, Any] = {
            "width": width,
            "blocks": blocks,
            "fine": fine,
            "head": head,
            "iterations": iterations,
        }
        self.transform, self.iterations = STFT(FRAME, FRAME / 2, "sine"), iterations
        shared_bands = int(band_position(0.98 * SHARED_HZ, 1 / FRAME, LINEAR_HZ))
        self.trunk = Trunk(shared_bands, fine, width, blocks)
        self.gains = nn.Linear(fine, 3)
        self.head = PhaseHead(fine + HEAD_FEATURES, head, 2 * STEPS + 4)

    def low_band(self, masked: Tensor, heard: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest bins of `masked` with their phase restored, and the steps that it takes."""
        with full_precision(masked):
            own, density, before = phase_steps(masked.detach()), power(masked), power(heard)
            levels = log_level(torch.stack([density, before], 1).detach())
            features = torch.cat([as_channels(own), levels], 1)
            features = pad(features, (0, 0, 0, 0, 0, HEAD_FEATURES - features.shape[1]))
        outputs = self.head(torch.cat([seen, features.to(seen.dtype)], 1))
        with full_precision(masked):
            real, imaginary, rest = outputs.to(density.dtype).contiguous().split(STEPS, 1)
            keep, anchor, gain, fill = rest.unbind(1)
            steps = torch.complex(real, imaginary) + keep.sigmoid()[:, None] * own
            phasors = synchronise(masked, steps, 30 * (2 * anchor - 6).sigmoid(), self.iterations)
            # No gain can fill a deep notch, but its neighbours can.
            around = avg_pool2d(density[:, None], 3, 1, 1)[:, 0]
            density = (
                density * (2 * gain.sigmoid()).square() + around * (fill - 2).sigmoid().square()
            )
            return (density + 1e-20).sqrt() * phasors, steps

    def restore(self, heard: Tensor, rate: int, inverted: Tensor | None = None) -> Restoration:
        """From `(batch, freq, frame)` spectra that `transform` made."""
        spacing_hz = rate / frame_sizes(rate, FRAME, FRAME / 2)[0]
        spread = band_weights(heard.shape[-2], spacing_hz, 1 / FRAME, heard, LINEAR_HZ)
        with full_precision(heard):
            level, sounding = local_level(power(heard))
            scale = level.rsqrt()
            pool = spread / spread.sum(1, keepdim=True).clamp(min=1e-3)
            other = None if inverted is None else inverted * scale
            features = describe(heard * scale, other, pool, sounding)
        seen = self.trunk(features.to(self.gains.weight.dtype))
        logits = self.gains(seen.permute(0, 2, 3, 1)).permute(0, 3, 2, 1).to(features.dtype)
        with full_precision(heard):
            # The shift starts the gains at 0.5. They lie frame by frame in memory, as spectra do.
            masks = (MOST_GAIN * torch.sigmoid(2 * logits - math.log(2)) @ spread).mT
            masked = heard * masks[:, 0]
            if inverted is not None:
                masked = masked + inverted * masks[:, 1]
            lowest = [(x[:, :PHASE_BINS] * scale).contiguous() for x in (masked, heard)]
        low, steps = self.low_band(*lowest, seen[:, :, :PHASE_BINS])
        dry = torch.cat([(low / scale).mT, masked[:, PHASE_BINS:].mT], -1).mT
        return Restoration(dry, masks, steps)

    def in_detail(self, audio: Tensor, rate: int, inverted: Tensor | None = None) -> RestoredAudio:
        """`forward` for `(batch, 1, time)`, with what else the network is trained to give."""
        scale = peak_scale(audio)
        heard = self.transform(audio / scale, rate)[:, 0]
        other = None if inverted is None else self.transform(inverted / scale, rate)[:, 0]
        found = self.restore(heard, rate, other)
        dry = self.transform.inverse(found.dry[:, None], rate, audio.shape[-1])
        return RestoredAudio(dry * scale, heard * (found.masks[:, 2] * scale), found.steps)

    def forward(self, audio: Tensor, rate: int, inverted: Tensor | None = None) -> Tensor:
        """`inverted` is the same take after the inverse of its room, however stale that is."""
        check_waveform(audio, 2)
        if audio.shape[-2] != 1:
            raise InputError(f"the audio is shaped {tuple(audio.shape)}; give (..., 1, time)")
        items = at_least_single(audio).reshape(-1, 1, audio.shape[-1])
        other = None if inverted is None else inverted.to(items).reshape(items.shape)
        return self.in_detail(items, rate, other).audio.reshape(audio.shape)
