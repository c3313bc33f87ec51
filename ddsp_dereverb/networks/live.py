"""The network of the live method, which is the restoring network's causal sibling."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dsp.devices import constant
from ddsp_dereverb.dsp.lengths import GivenLengths, checked_batch, within
from ddsp_dereverb.dsp.pairs import beside, irfft, power, rfft, steps_between, synchronise, unit
from ddsp_dereverb.dsp.stft import frame_sizes, full_precision
from ddsp_dereverb.dsp.streaming import Recall, State, StreamingSTFT
from ddsp_dereverb.networks.causal import CausalHead, CausalTrunk, adopted
from ddsp_dereverb.networks.features import (
    FEATURES,
    FRAME,
    LEVEL_BINS,
    PHASE_BINS,
    SHARED_BANDS,
    log_level,
    position,
)
from ddsp_dereverb.networks.restoration import (
    HEAD_FEATURES,
    MOST_ANCHOR,
    MOST_GAIN,
    STEPS,
    RestoredAudio,
)
from ddsp_dereverb.networks.trunk import BAND_STRIDE

HOP = FRAME / 2
# A frame and what is heard beyond it last this long together. The glimpse fades out at its end.
LATENCY, GLIMPSE_FADE = 0.04, 0.004
# Levels are judged against the last seconds, and a pause against a tenth of a longer past.
RECENT, LONG_AGO = (math.exp(-HOP / seconds) for seconds in (1.6, 30))
FRAMES_PER_CALL = 512


class Found(NamedTuple):
    """`(batch, channel, frame, 2, freq)` spectra, and the `steps` of the voice's lowest bins."""

    heard: Tensor
    voice: Tensor
    noise: Tensor
    steps: Tensor


@functools.cache
def bands(rate: int) -> tuple[np.ndarray, np.ndarray]:
    """`(band, bin)` triangles and `(bin, band)` means, as `triangles` gives for whole clips.

    Bands without bins fill up to a multiple of the trunk's stride, and repeat the last mean.
    """
    size, last = frame_sizes(rate, FRAME, HOP)[0], int(position(rate / 2, True))
    places = np.array([position(index * rate / size, True) for index in range(size // 2 + 1)])
    rows = np.arange((last // BAND_STRIDE + 1) * BAND_STRIDE)
    spread = (1 - np.abs(places.clip(max=last) - rows[:, None])).clip(min=0)
    filled = spread[rows.clip(max=last)]
    return spread, (filled / filled.sum(1, keepdims=True).clip(min=1e-3)).T


def as_one(spectra: Tensor) -> Tensor:
    """The channels' mean power with the first one's phase, or the others' if that is dead."""
    if spectra.shape[1] == 1:
        return spectra[:, 0]
    lead = spectra[:, 0] + 1e-4 * spectra.sum(1)
    return unit(lead.detach(), 1e-36) * (power(spectra).mean(1) + 1e-36).sqrt()


def running_mean(values: Tensor, sounding: Tensor, decay: float, recall: Recall) -> Tensor:
    sums = recall.fading_sum(torch.cat([values * sounding, sounding], -1), decay)
    return sums[..., :-1] / sums[..., -1:]


def centred(frames: Tensor, recall: Recall) -> Tensor:
    """`(batch, channel, frame, time)` without the recorder's offset. Silence stays silent."""
    rows = frames.flatten(0, 1)
    sounding = (rows.abs().sum(-1, keepdim=True) > 0).to(rows.dtype)
    offset = running_mean(rows.mean(-1, keepdim=True), sounding, RECENT, recall)
    return (rows - offset * sounding).view(frames.shape)


class LiveNetwork(nn.Module):
    """Takes the room and the noise out of `(..., channel, time)` speech, knowing only its past.

    It is the `RestorationNetwork` with one-way layers. Of the next frame it gets a glimpse, which
    ends 8 ms after the present one. Each frame's phase follows from the last by predicted steps.
    Channels share their gains and steps. `LiveDereverb` runs it on a stream.

    Args:
        width, blocks, fine, head: As for the `RestorationNetwork`, whose weights it can start from.
        iterations: Rounds in which bins vote on their neighbours' phase. 0 leaves that as it is.

    >>> LiveNetwork(16, 1, 8, 12)(torch.randn(2, 1, 8000), 8000).shape
    torch.Size([2, 1, 8000])
    """

    target = "dry"

    def __init__(
        self, width: int = 96, blocks: int = 2, fine: int = 32, head: int = 48, iterations: int = 4
    ) -> None:
        super().__init__()
        self.settings: dict[str, Any] = {
            "width": width,
            "blocks": blocks,
            "fine": fine,
            "head": head,
            "iterations": iterations,
        }
        self.iterations = iterations
        self.trunk = CausalTrunk(FEATURES, fine, SHARED_BANDS, width, blocks)
        self.gains = nn.Linear(fine, 2)
        self.head = CausalHead(fine + HEAD_FEATURES, head, 2 * STEPS + 4, PHASE_BINS)

    def starting_state(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """What training makes of `init`, which may hold a `RestorationNetwork`."""
        return adopted(state, self.settings["blocks"])

    @staticmethod
    def transform(rate: int) -> StreamingSTFT:
        ahead = math.floor(LATENCY * rate) - frame_sizes(rate, FRAME, HOP)[0]
        return StreamingSTFT(rate, FRAME, HOP, "sine", ahead)

    def _spectra(self, chunk: Tensor, rate: int, recall: Recall) -> Tensor:
        """`(batch, channel, frame, 2, 2, freq)`: of each frame, and of the glimpse of the next."""
        transform = self.transform(rate)
        frames, window = transform.frames(chunk, recall), transform.window(chunk)
        frames = centred(frames, recall)
        left = transform.hop + transform.ahead - 0.5 - np.arange(transform.size)
        fade = np.sin(np.pi / 2 * (left / (GLIMPSE_FADE * rate)).clip(0, 1)) ** 2
        glimpse = pad(frames[..., transform.hop :], (0, transform.hop - transform.ahead))
        both = torch.stack([frames[..., : transform.size], glimpse], -2)
        return rfft(both * torch.stack([window, window * constant(fade, window)]))

    def _describe(self, both: Tensor, rate: int, recall: Recall) -> tuple[Tensor, Tensor, Tensor]:
        """The trunk's features, the gain to unit level, and the head's rows of phase steps."""
        density = power(both).squeeze(-2)
        shared = density[..., LEVEL_BINS].flatten(-2).mean(-1, True)
        # Amplitudes, since in a mean of powers one bang would outweigh many seconds.
        size, sounding = (shared + 1e-36).sqrt(), (shared > 1e-24).to(shared.dtype)
        recent, long_ago = (running_mean(size, sounding, x, recall) for x in (RECENT, LONG_AGO))
        scale = 1 / (1.3 * recent + 0.1 * long_ago + 1e-12)[..., None]
        levels = log_level((density * scale * scale) @ constant(bands(rate)[1], density))
        usual = running_mean(levels[:, :, 0] + 2, sounding, RECENT, recall)[:, :, None] - 2
        now, soon = unit((both[..., :PHASE_BINS] * scale[..., None]).detach()).unbind(2)
        onward = steps_between(now, soon, now)
        backward = steps_between(recall.previous(now, 1), now, soon)
        # Steps to the glimpse, within it, and from the last frame.
        low = torch.cat([onward[:, :, :2], backward[:, :, :2]], 2).flatten(2, 3)
        low = torch.cat([low, torch.ones_like(low[:, :, :1])], 2)
        rest = pad(low, (0, levels.shape[-1] - PHASE_BINS, 0, FEATURES - 4 - low.shape[2]))
        features = torch.cat([levels, 2 * (levels - usual), rest], 2)
        return features.mT, scale, torch.cat([onward, backward[:, :, 1:]], 2).flatten(2, 3)

    def _with_phase(self, masked: Tensor, outputs: Tensor, recall: Recall) -> tuple[Tensor, Tensor]:
        """The lowest bins at unit level, and the steps that they take."""
        predicted, rest = outputs[:, None].split(2 * STEPS, -2)
        slope, shift = constant(np.array([[1, 2, 1, 1], [0, -6, 0, -2]])[..., None], rest)
        keep, anchor, gain, fill = (slope * rest + shift).sigmoid().split(1, -2)
        phasors = unit(masked.detach())
        own = steps_between(recall.previous(phasors, -3), phasors, phasors)
        steps = predicted.unflatten(-2, (STEPS, 2)) + keep.unsqueeze(-3) * own
        phasors = synchronise(masked, steps, MOST_ANCHOR * anchor, self.iterations, recall)
        # No gain can fill a deep notch, but its neighbours can.
        density = power(masked)
        lately = density + recall.previous(density, -3)
        filling = sum(beside(lately), lately) * fill * fill / 6
        return (density * 4 * gain * gain + filling + 1e-20).sqrt() * phasors, steps

    def find(self, chunk: Tensor, rate: int, recall: Recall) -> Found:
        """In the whole hops of a `(batch, channel, time)` chunk."""
        dtype = self.gains.weight.dtype
        with full_precision(chunk):
            spectra = self._spectra(chunk, rate, recall)
            heard, both = spectra[:, :, :, 0], as_one(spectra)
            features, scale, steps = self._describe(both, rate, recall)
        seen = self.trunk(features.to(dtype).contiguous(), recall)
        logits = self.gains(seen).to(chunk.dtype).mT
        with full_precision(chunk):
            spread = constant(MOST_GAIN * bands(rate)[0], chunk)
            of_voice, of_noise = ((2 * logits - math.log(2)).sigmoid() @ spread).split(1, 2)
            density = power(both[:, :, 0, :, :PHASE_BINS] * scale)
            levels = log_level(torch.cat([density * of_voice[..., :PHASE_BINS] ** 2, density], 2))
            features = torch.cat([steps, levels.detach()], 2).mT.to(seen.dtype)
        outputs = self.head(torch.cat([seen[:, :, :PHASE_BINS], features], -1), recall)
        with full_precision(chunk):
            masked, scale = heard * of_voice[:, None], scale[:, None]
            low = masked[..., :PHASE_BINS] * scale
            low, steps = self._with_phase(low, outputs.to(chunk.dtype).mT, recall)
            voice = torch.cat([low / scale, masked[..., PHASE_BINS:]], -1)
        return Found(heard, voice, heard * of_noise[:, None], steps)

    def _whole(self, audio: Tensor, rate: int) -> tuple[Tensor, list[Found]]:
        """Frame `n + 1` is centred on `n` hops, like frame `n` of an `STFT`."""
        transform, samples = self.transform(rate), audio.shape[-1]
        hop, lead = transform.hop, transform.hop - transform.ahead
        padded = pad(audio, (lead, -samples % hop + hop + transform.ahead))
        sounds, found = [], []
        state: State | None = None
        for chunk in padded.split(FRAMES_PER_CALL * hop, -1):
            recall = Recall(state)
            found.append(self.find(chunk, rate, recall))
            sounds.append(transform.added(irfft(found[-1].voice, transform.size), recall))
            state = recall.state
        return torch.cat(sounds, -1)[..., 2 * hop :][..., :samples], found

    def in_detail(self, audio: Tensor, rate: int) -> RestoredAudio:
        """`forward` for `(batch, 1, time)`, with what else the network is trained to give."""
        dry, parts = self._whole(audio, rate)
        noise, steps = (
            torch.complex(*torch.cat(each, 2)[:, 0, 1:].unbind(-2)).movedim(1, -1)
            for each in ([part.noise for part in parts], [part.steps for part in parts])
        )
        # The losses expect a step in time at the frame that it starts from.
        steps = torch.cat([steps[:, :1], pad(steps[:, 1:], (-1, 1))], 1)
        return RestoredAudio(dry, noise, steps)

    def forward(
        self,
        audio: Tensor,
        rate: int,
        *,
        lengths: GivenLengths = None,
        recall: Recall | None = None,
    ) -> Any:
        """With the `recall` of a stream, the result is that of `find`."""
        if recall:
            return self.find(audio, rate, recall)
        items, own = checked_batch(audio, rate, lengths)
        return within(self._whole(items, rate)[0], own).reshape(audio.shape)
