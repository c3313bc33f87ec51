"""What dereverberation and separation each do with a batch of blocks and with a finished file."""

import math
import traceback
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.batches import heap
from ddsp_dereverb.batches.devices import empty_cache, precision
from ddsp_dereverb.batches.levels import fit_input, levelled, warn_of_lowering
from ddsp_dereverb.batches.notes import NO_SPEECH, describe_cleaning
from ddsp_dereverb.batches.options import FileResult
from ddsp_dereverb.batches.take import Take
from ddsp_dereverb.batches.workers import Outcome, can_mask
from ddsp_dereverb.dereverb.chain import Chain
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.programme.plan import Wishes, beyond_the_end
from ddsp_dereverb.dsp.lengths import Lengths, if_padded, listed
from ddsp_dereverb.errors import Message, bad_setting, is_out_of_memory
from ddsp_dereverb.io.formats import INTEGER_BITS
from ddsp_dereverb.io.writer import on_grid
from ddsp_dereverb.networks.masking import Separation

_NOT_RAISED = Message(
    "loudness_not_set",
    "has no speech, so its noise is not raised to the loudness that was asked for",
)


class FileTask:
    """`model` has `block`, `context` and `shortest` in seconds. Each label names an output."""

    model: Chain | Separation
    labels: Sequence[str] = ("",)

    def check(self, channels: int, rate: int) -> None:
        """Raise `InputError` for audio that the model cannot take."""

    def process(self, audio: Tensor, rate: int, lengths: Lengths) -> list[Cleaned]:
        """Run `(batch, channel, time)` through the model, with one result for each item."""
        raise NotImplementedError

    def finish(self, take: Take) -> FileResult:
        """Write the outputs of a take that has been given all its blocks."""
        raise NotImplementedError

    def copy(self, take: Take) -> FileResult:
        """Write a take that the model has nothing to do with."""
        if take.channels:
            cause = f"is too short to process (under {self.model.shortest:g} s), so it was copied"
            take.warn(Message("too_short", cause))
        gain, others = fit_input(take), len(self.labels) - 1
        pieces = ([gain * piece] + [np.zeros_like(piece)] * others for piece in take.chosen())
        return written(take, None, pieces, gain)


class ModelCall:
    """The `Call` that runs a task's model on its device."""

    def __init__(self, task: FileTask, device: torch.device, half: bool) -> None:
        self._task, self._device, self._half = task, device, half
        self._can_mask = can_mask(task.model)

    def _padded(self, blocks: list[np.ndarray], size: int) -> tuple[torch.Tensor, Lengths]:
        """Few sizes spare an accelerator from planning anew for each call.

        A model that cannot mask gets that of the class, so that no block depends on another.
        """
        samples = [block.shape[-1] for block in blocks]
        if self._can_mask:
            step = 1 if self._device.type == "cpu" else math.ceil(size / 16)
            size = min(size, step * math.ceil(max(samples) / step))
        # From pinned memory, a copy is quicker and does not hold up the host.
        is_pinned = self._device.type == "cuda" and torch.cuda.is_initialized()
        audio = torch.zeros(len(blocks), len(blocks[0]), size, pin_memory=is_pinned)
        for row, block, count in zip(audio.numpy(), blocks, samples, strict=True):
            row[:, :count] = block
        audio = audio.to(self._device, non_blocking=is_pinned)
        if min(samples) == size or not self._can_mask:
            return audio, None
        return audio, torch.tensor(samples).to(self._device)

    def __call__(self, blocks: list[np.ndarray], shape: tuple[int, int, int]) -> Outcome:
        try:
            with torch.inference_mode(), precision(self._device, self._half):
                audio, lengths = self._padded(blocks, shape[2])
                return self._task.process(audio, shape[0], lengths)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # they hold the model's tensors
            if is_out_of_memory(error):
                empty_cache(self._device)
            return error
        finally:
            heap.trim_heap(*blocks[0].shape)


class DereverberationTask(FileTask):
    model: Chain

    def __init__(self, model: Chain) -> None:
        self.model = model

    def check(self, channels: int, rate: int) -> None:
        self.model.check(channels, rate)

    def process(self, audio: Tensor, rate: int, lengths: Lengths) -> list[Cleaned]:
        return self.model.layered(audio, rate, lengths).items(listed(lengths, audio), rate)

    def finish(self, take: Take) -> FileResult:
        wishes, loudness = self.model.wishes, take.options.loudness
        if not take.options.makeup:
            wishes = wishes._replace(room_gain=None)
        for warning in beyond_the_end(wishes.keep, take.target.seconds):
            take.warn(warning)
        whole, mixdown = take.decided(wishes)
        told = describe_cleaning(whole, mixdown.plan, self.model, take.target.seconds)
        if loudness is not None and NO_SPEECH in told["notes"]:
            take.warn(_NOT_RAISED)
            loudness = None
        pieces, gain = levelled(take, mixdown, loudness)
        gains = gain * np.ravel(mixdown.gains if wishes.mix else 1.0)
        return written(take, whole, ([piece] for piece in pieces), gains, **told)


class SeparationTask(FileTask):
    """Dialogue and background, or with `background_db` a new mix of the two."""

    model: Separation

    def __init__(self, model: Separation, background_db: float | None) -> None:
        if background_db is not None and not background_db <= 60:
            raise bad_setting(f"cannot set the background to {background_db} dB", "try -20")
        self.model, self._background_db = model, background_db
        self.labels = (".dialogue", ".background") if background_db is None else (".enhanced",)

    def process(self, audio: Tensor, rate: int, lengths: Lengths) -> list[Cleaned]:
        dialogue, _ = self.model(audio, rate, **if_padded(lengths))
        return Cleaned.by("separation", dialogue).items(listed(lengths, audio), rate)

    def finish(self, take: Take) -> FileResult:
        background = 10 ** ((self._background_db or 0) / 20)
        whole, mixdown = take.decided(Wishes(mix=1 - background))
        if self._background_db is not None:
            pieces, gain = levelled(take, mixdown, take.options.loudness)
            return written(take, whole, ([piece] for piece in pieces), gain)
        gain, subtype = fit_input(take), take.target.subtype
        warn_of_lowering(take, gain, least_db=0.005)  # or the stems would not add up, unsaid
        stems = (
            _stems(gain * mixture[0].numpy().T, gain * dialogue[0].numpy().T, subtype)
            for mixture, dialogue, _ in take.pieces(mixdown)
        )
        return written(take, whole, stems, gain)


def written(
    take: Take,
    whole: Cleaned | None,
    pieces: Iterable[Sequence[np.ndarray]],
    gain: float | np.ndarray,
    **told: Any,
) -> FileResult:
    take.write(pieces)
    decibels = np.broadcast_to(20 * np.log10(gain), len(take.channels)).tolist()
    by_channel = dict(zip(take.channels, decibels, strict=True))
    return FileResult(
        take.job.source,
        "done" if whole else "copied",
        take.job.outputs,
        method=whole.methods[0] if whole else None,
        gain_db=next(iter(decibels), 0.0),
        warnings=take.warnings,
        channel_gains_db=[by_channel.get(at) for at in range(take.target.channels)],
        fit=whole.fit[0] if whole and whole.fit else None,
        **told,
    )


def _stems(mixture: np.ndarray, dialogue: np.ndarray, subtype: str) -> list[np.ndarray]:
    """Stems whose stored values sum to the mixture. What one has no room for, the other takes."""
    if subtype in INTEGER_BITS:
        mixture = on_grid(mixture, subtype)
        lowest, highest = on_grid(np.array([-1.0, 1.0]), subtype)
        dialogue = on_grid(dialogue.clip(mixture - highest, mixture - lowest), subtype)
    return [dialogue, mixture - dialogue]
