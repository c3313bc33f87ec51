"""What dereverberation and separation each do with a batch of blocks and with a finished file."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from ddsp_dereverb.batches.changes import Change
from ddsp_dereverb.batches.levels import (
    Sum,
    at_loudness,
    fit_input,
    unclipped,
    warn_of_lowering,
    weighted,
)
from ddsp_dereverb.batches.mixdown import Mixdown
from ddsp_dereverb.batches.notes import NO_SPEECH, notes_on, pieces_of, why_unchanged
from ddsp_dereverb.batches.take import Processed, Take
from ddsp_dereverb.dereverb.programme.plan import Wishes
from ddsp_dereverb.dereverb.programme.stretches import beyond_the_end
from ddsp_dereverb.dsp.lengths import Lengths, if_padded, listed
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.io.formats import INTEGER_BITS
from ddsp_dereverb.io.writer import on_grid
from ddsp_dereverb.reductions import Reductions

Pieces = Iterable[Sequence[np.ndarray]]
# One for all processed channels, or one for each.
Gain = float | np.ndarray
_NOT_RAISED = Message(
    "loudness_not_set",
    "has no speech, so its noise is not raised to the loudness that was asked for",
)


class FileTask(Protocol):
    """`model` is a module with `block`, `context` and `shortest` in seconds."""

    model: Any
    labels: Sequence[str]

    def check(self, channels: int, rate: int) -> None:
        """Raise `InputError` for audio that the model cannot take."""

    def process(self, audio: Tensor, rate: int, lengths: Lengths) -> list[Processed]:
        """Run `(batch, channel, time)` through the model."""

    def render(self, take: Take) -> tuple[Pieces, Gain]:
        """The pieces of each output's processed channels, and the gain that was applied to them."""


class DereverberationTask:
    """Does once per file what `Dereverb.forward` does per tensor: match the level, mix, limit."""

    labels: Sequence[str] = ("",)

    def __init__(self, model: Any) -> None:
        self.model = model

    def check(self, channels: int, rate: int) -> None:
        self.model.check(channels, rate)

    def process(self, audio: Tensor, rate: int, lengths: Lengths) -> list[Processed]:
        cleaned = self.model.process(audio, rate, **if_padded(lengths))
        changes = Change.between(audio, cleaned.audio, rate, lengths)
        layers = getattr(cleaned, "layers", None)
        blocks = _unpadded(layers.talk if layers else cleaned.audio, lengths)
        fits = getattr(cleaned, "fit", []) or [np.nan] * len(blocks)
        items = list(map(Processed, blocks, cleaned.methods, cleaned.warnings, changes, fits))
        if layers:
            music = (
                [None] * len(items) if layers.music is None else _unpadded(layers.music, lengths)
            )
            for item, timelines, its_music in zip(items, layers.timelines, music, strict=True):
                item.timelines, item.music = timelines, its_music
        return items

    def render(self, take: Take) -> tuple[Pieces, Gain]:
        wishes, mix = getattr(self.model, "wishes", Wishes()), float(self.model.mix)
        for warning in beyond_the_end(wishes.keep, take.target.seconds):
            take.warn(warning)
        mixdown = Mixdown(take, wishes if take.options.makeup else wishes._replace(room_gain=None))
        self._describe(take, mixdown)
        mixed, raised = mixdown.mixed(mix), None
        if NO_SPEECH not in take.notes:
            raised = at_loudness(take, Sum(lambda: mixdown.with_kept(mixed.sound())))
        elif take.options.loudness is not None:
            take.warn(_NOT_RAISED)
        pieces, gain = raised or unclipped(take, mixed)
        if not raised:
            pieces = mixdown.with_kept(pieces, fit_input(take))
        return ([piece] for piece in pieces), gain * (mixdown.gains if mix else 1.0)

    def _describe(self, take: Take, mixdown: Mixdown) -> None:
        music, lowers = mixdown.plan.music(0), getattr(self.model, "reductions", Reductions())
        take.change = mixdown.change
        take.pieces = pieces_of(music, take.target.seconds, lowers.noise_db > 0)
        if take.change.energy and mixdown.plan.is_noise_alone(0):
            take.notes = [NO_SPEECH]
            return
        reason = why_unchanged(getattr(self.model, "held_back", None), mixdown.timelines)
        take.notes = notes_on(take.change.decibels, take.pieces, music.kept.mean(), reason)


class SeparationTask:
    """Dialogue and background, or with `background_db` a new mix of the two."""

    def __init__(self, model: Any, background_db: float | None) -> None:
        if background_db is not None and not background_db <= 60:
            cause = f"cannot set the background to {background_db} dB"
            raise InputError(Message("bad_setting", cause, "try -20"))
        self.model, self._background_db = model, background_db
        self.labels: Sequence[str] = (
            (".dialogue", ".background") if background_db is None else (".enhanced",)
        )

    def check(self, channels: int, rate: int) -> None:
        """A separator takes any audio."""

    def process(self, audio: Tensor, rate: int, lengths: Lengths) -> list[Processed]:
        dialogue, _ = self.model(audio, rate, **if_padded(lengths))
        return [Processed(item, "separation") for item in _unpadded(dialogue, lengths)]

    def render(self, take: Take) -> tuple[Pieces, Gain]:
        if self._background_db is not None:
            background = 10 ** (self._background_db / 20)
            mixed = weighted(take, original=background, processed=1 - background)
            pieces, gain = at_loudness(take, mixed) or unclipped(take, mixed)
            return ([piece] for piece in pieces), gain
        lowering = fit_input(take)
        warn_of_lowering(take, lowering, least_db=0.005)  # or the stems would not add up, unsaid
        pairs = zip(take.chosen(), take.processed(), strict=True)
        subtype = take.target.subtype
        return (
            _stems(lowering * mix, lowering * dialogue, subtype) for mix, dialogue in pairs
        ), lowering


def _unpadded(audio: Tensor, lengths: Lengths) -> list[np.ndarray]:
    items = zip(audio.float().cpu().numpy(), listed(lengths, audio), strict=False)
    return [item[..., :samples] for item, samples in items]


def _stems(mixture: np.ndarray, dialogue: np.ndarray, subtype: str) -> list[np.ndarray]:
    """Stems whose stored values sum to the mixture. What one has no room for, the other takes."""
    if subtype in INTEGER_BITS:
        mixture = on_grid(mixture, subtype)
        lowest, highest = on_grid(np.array([-1.0, 1.0]), subtype)
        dialogue = on_grid(dialogue.clip(mixture - highest, mixture - lowest), subtype)
    return [dialogue, mixture - dialogue]
