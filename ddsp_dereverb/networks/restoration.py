"""The default's network: masks for the magnitudes of a voice, and predicted steps for its phase."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from ddsp_dereverb.dsp.devices import linear
from ddsp_dereverb.dsp.lengths import Lengths, checked_batch, within
from ddsp_dereverb.dsp.levels import TINY, over_channels, peak_scale
from ddsp_dereverb.dsp.phase import NEIGHBOURS, phase_steps, synchronise, unit
from ddsp_dereverb.dsp.stft import STFT, full_precision, power, waveform
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.networks.features import (
    FEATURES,
    FRAME,
    PHASE_BINS,
    SHARED_BANDS,
    as_channels,
    describe,
    log_level,
)
from ddsp_dereverb.networks.layers import Conv3x3, Dense, Tiles
from ddsp_dereverb.networks.trunk import PhaseHead, Trunk, width_last

STEPS = len(NEIGHBOURS)
# Gains above 1 can refill what a reflection cancelled.
MOST_GAIN = 1.5
# Against the eight neighbours, whose votes weigh about 1 each. At this, a phase stays as it is.
MOST_ANCHOR = 30
# Beside the trunk's channels, the head sees the masked sound's steps and two levels. The rest is
# padding, since convolutions run fastest on multiples of 16 channels.
HEAD_FEATURES = 16


def as_one(spectrum: Tensor | None) -> Any:
    """The channels' mean power with the phase of the first, which is W in ambisonics."""
    if spectrum is None or spectrum.shape[1] == 1:
        return None if spectrum is None else spectrum[:, 0]
    magnitude = (over_channels(power(spectrum))[:, 0] + TINY**2).sqrt()
    return unit(spectrum[:, 0].detach(), TINY**2) * magnitude


class Controls(NamedTuple):
    """What the network makes of a take. They serve every channel that hears the same voice.

    Attributes:
        masks: `(batch, 3, freq, frame)` gains. The first two mix the take and its inverted version
            into the voice. The third gives the take's noise.
        low: `(batch, output, PHASE_BINS, frame)`, from the phase head.
        scale: `(batch, 1, frame)` gains that bring the take to unit level.
    """

    masks: Tensor
    low: Tensor
    scale: Tensor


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
        wide_treble: 12 bands above 4 kHz in place of 56, which saves a quarter of the work at
            48 kHz. Weights suit only the bands that they learnt on, so a `state_dict` carries this.

    >>> RestorationNetwork(16, 1, 8, 12)(torch.randn(2, 1, 8000), 8000).shape
    torch.Size([2, 1, 8000])
    """

    channels, target = 1, "dry"

    def __init__(
        self,
        width: int = 96,
        blocks: int = 4,
        fine: int = 32,
        head: int = 48,
        iterations: int = 4,
        wide_treble: bool = False,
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
        self.trunk = Trunk(Conv3x3(FEATURES, fine), SHARED_BANDS, width, blocks)
        self.gains = Dense(fine, 3)
        self.head = PhaseHead(fine + HEAD_FEATURES, head, 2 * STEPS + 4, PHASE_BINS)
        self.use_wide_treble(wide_treble)

    def use_wide_treble(self, wide: bool) -> None:
        # The buffer only tells whoever loads the weights.
        self.settings["wide_treble"] = wide
        self.register_buffer("wide_treble", self.gains.weight.new_ones(()).long() if wide else None)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if f"{prefix}gains.weight" in state:
            self.use_wide_treble(f"{prefix}wide_treble" in state)
        super()._load_from_state_dict(state, prefix, *rest)

    def controls(
        self, heard: Tensor, rate: int, inverted: Tensor | None = None, counts: Lengths = None
    ) -> Controls:
        """From `(batch, freq, frame)` spectra that `transform` made, of `counts` frames each."""
        with full_precision(heard):
            features, spread, scale = describe(heard, inverted, rate, self.settings["wide_treble"])
        seen = self.trunk(features.to(self.gains.weight.dtype), counts)
        logits, seen = width_last(self.gains(width_last(seen))), seen[:, :, :PHASE_BINS]
        logits = logits.mT.to(scale.dtype).contiguous()
        with full_precision(heard):
            # The shift starts the gains at 0.5. They lie frame by frame in memory, as spectra do.
            masks = linear(torch.sigmoid(2 * logits - math.log(2)), MOST_GAIN * spread.T).mT
            lowest = heard[:, :PHASE_BINS] * scale
            masked = lowest * masks[:, 0, :PHASE_BINS]
            if inverted is not None:
                masked = masked + inverted[:, :PHASE_BINS] * scale * masks[:, 1, :PHASE_BINS]
            masked = masked.contiguous()
            levels = log_level(torch.stack([power(masked), power(lowest)], 1))
            features = torch.cat([as_channels(phase_steps(masked)), levels], 1).detach()
            features = pad(features, (0, 0, 0, 0, 0, HEAD_FEATURES - features.shape[1]))
        low = self.head(seen, features, counts)
        return Controls(masks, low.to(scale.dtype).contiguous(), scale)

    def with_phase_restored(self, masked: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """`(batch, channel, PHASE_BINS, frame)` at unit level, and the steps that it takes."""
        real, imaginary, rest = outputs[:, None].split(STEPS, 2)
        keep, anchor, gain, fill = rest.unbind(2)
        own = keep.sigmoid()[:, :, None] * phase_steps(masked.detach())
        steps = torch.complex(real, imaginary) + own
        anchor = MOST_ANCHOR * (2 * anchor - 6).sigmoid()
        phasors = synchronise(masked, steps, anchor, self.iterations)
        # No gain can fill a deep notch, but its neighbours can.
        density = power(masked)
        filling = avg_pool2d(density, 3, 1, 1) * (fill - 2).sigmoid().square()
        return (density * (2 * gain.sigmoid()).square() + filling + 1e-20).sqrt() * phasors, steps

    def voice(
        self, controls: Controls, heard: Tensor, inverted: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The dry `(batch, channel, freq, frame)` spectrum, and its lowest bins' phase steps.

        Each channel keeps its own level and overall phase, so the voice keeps its direction.
        """
        with full_precision(heard):
            masked, scale = heard * controls.masks[:, :1], controls.scale[:, None]
            if inverted is not None:
                masked = masked + inverted * controls.masks[:, 1:2]
            lowest = (masked[..., :PHASE_BINS, :] * scale).contiguous()
            low, steps = self.with_phase_restored(lowest, controls.low)
            return torch.cat([(low / scale).mT, masked[..., PHASE_BINS:, :].mT], -1).mT, steps

    def _voice_in_tiles(self, controls: Controls, heard: Tensor, inverted: Tensor | None) -> Tensor:
        def voice(*by_frame: Tensor | None) -> Tensor:
            parts: list[Any] = [x if x is None else x.movedim(1, -1) for x in by_frame]
            return self.voice(Controls(*parts[:3]), *parts[3:])[0].movedim(-1, 1)

        inputs = [x if x is None else x.movedim(-1, 1) for x in (*controls, heard, inverted)]
        tiles = Tiles(self, heard, heard.shape[-1], self.iterations + 1)
        return tiles.map(voice, *inputs).movedim(1, -1)

    def in_detail(
        self, audio: Tensor, rate: int, inverted: Tensor | None = None, lengths: Lengths = None
    ) -> RestoredAudio:
        """`forward` for `(batch, 1, time)`, with what else the network is trained to give."""
        audio, counts = within(audio, lengths), self.transform.frames(lengths, rate)
        scale = peak_scale(audio)
        heard = self.transform(audio / scale, rate)
        if inverted is not None:
            inverted = self.transform(within(inverted, lengths) / scale, rate)
        controls = self.controls(as_one(heard), rate, as_one(inverted), counts)
        voice, steps = self.voice(controls, heard, inverted)
        dry = within(self.transform.inverse(voice, rate, audio.shape[-1]) * scale, lengths)
        return RestoredAudio(dry, heard[:, 0] * (controls.masks[:, 2] * scale), steps[:, 0])

    def forward(
        self,
        audio: Tensor,
        rate: int,
        inverted: Tensor | None = None,
        *,
        lengths: Any = None,
        spectra: bool = False,
    ) -> Any:
        """`inverted` is the same take after the inverse of its room, however stale that is.

        With `spectra`, both are an array's `(batch, channel, freq, frame)` from `transform`, and
        the result is the spectra of the dry voice and of the noise.
        """
        if spectra:
            counts = self.transform.frames(lengths, rate)
            found = self.controls(as_one(audio), rate, as_one(inverted), counts)
            return self._voice_in_tiles(found, audio, inverted), audio * found.masks[:, 2:]
        items, own = checked_batch(audio, rate, lengths)
        if audio.shape[-2] != 1 or (inverted is not None and inverted.shape != audio.shape):
            cause = f"the audio is shaped {tuple(audio.shape)}"
            raise InputError("bad_shape", cause, "give (..., 1, time), and any inverse alike")
        other = None if inverted is None else waveform(inverted).to(items).reshape(items.shape)
        return self.in_detail(items, rate, other, own).audio.reshape(audio.shape)
