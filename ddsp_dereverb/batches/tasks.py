"""What dereverberation and separation each do with a batch of blocks and with a finished file."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from ddsp_dereverb.batches.changes import Change
from ddsp_dereverb.batches.levels import blend, makeup
from ddsp_dereverb.batches.take import Processed, Take
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.io.formats import FLOAT_BITS, INTEGER_BITS
from ddsp_dereverb.io.writer import on_grid

Pieces = Iterable[Sequence[np.ndarray]]
# One for all processed channels, or one for each.
Gain = float | np.ndarray


class FileTask(Protocol):
    """`model` is a module with `block`, `context` and `shortest` in seconds."""

    model: Any
    labels: Sequence[str]

    def check(self, channels: int, rate: int) -> None:
        """Raise `InputError` for audio that the model cannot take."""

    def process(self, audio: Tensor, rate: int) -> list[Processed]:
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

    def process(self, audio: Tensor, rate: int) -> list[Processed]:
        cleaned = self.model.process(audio, rate)
        music, wordless = (getattr(cleaned, name, []) for name in ("music", "wordless"))
        changes = Change.between(audio, cleaned.audio, rate, music, wordless)
        blocks = _to_numpy(cleaned.audio)
        fits = getattr(cleaned, "fit", []) or [np.nan] * len(blocks)
        return list(map(Processed, blocks, cleaned.methods, cleaned.warnings, changes, fits))

    def render(self, take: Take) -> tuple[Pieces, Gain]:
        match, mix = makeup(take), float(self.model.mix)
        take.notes = take.change.notes(getattr(self.model, "held_back", None))
        pieces, gain = blend(take, original=1 - mix, processed=mix * match)
        return ([piece] for piece in pieces), gain * (match if mix else 1.0)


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

    def process(self, audio: Tensor, rate: int) -> list[Processed]:
        dialogue, _ = self.model(audio, rate)
        return [Processed(item, "separation") for item in _to_numpy(dialogue)]

    def render(self, take: Take) -> tuple[Pieces, Gain]:
        if self._background_db is not None:
            background = 10 ** (self._background_db / 20)
            pieces, gain = blend(take, original=background, processed=1 - background)
            return ([piece] for piece in pieces), gain
        lowering = fit_input(take)
        pairs = zip(take.chosen(), take.processed(), strict=True)
        subtype = take.target.subtype
        return (
            _stems(lowering * mix, lowering * dialogue, subtype) for mix, dialogue in pairs
        ), lowering


def fit_input(take: Take) -> float:
    """The gain at which the input itself fits the output. Float and lossy input can be too loud."""
    return 1.0 if take.target.subtype in FLOAT_BITS else 1 / max(take.before.peak, 1)


def _to_numpy(audio: Tensor) -> np.ndarray:
    return audio.float().cpu().numpy()


def _stems(mixture: np.ndarray, dialogue: np.ndarray, subtype: str) -> list[np.ndarray]:
    """Stems whose stored values sum to the mixture. What one has no room for, the other takes."""
    if subtype in INTEGER_BITS:
        mixture = on_grid(mixture, subtype)
        lowest, highest = on_grid(np.array([-1.0, 1.0]), subtype)
        dialogue = on_grid(dialogue.clip(mixture - highest, mixture - lowest), subtype)
    return [dialogue, mixture - dialogue]
