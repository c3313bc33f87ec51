"""What dereverberation and separation each do with a batch of blocks and with a finished file."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.batches.levels import fit_input, levelled, warn_of_lowering
from ddsp_dereverb.batches.notes import NO_SPEECH, describe_cleaning
from ddsp_dereverb.batches.options import FileResult
from ddsp_dereverb.batches.take import Take
from ddsp_dereverb.dereverb.chain import Chain
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.mixdown import Mixdown, Piece
from ddsp_dereverb.dereverb.programme.plan import Wishes
from ddsp_dereverb.dereverb.programme.stretches import beyond_the_end
from ddsp_dereverb.dsp.lengths import Lengths, if_padded, listed
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.io.formats import INTEGER_BITS
from ddsp_dereverb.io.writer import on_grid
from ddsp_dereverb.networks.separation import Separation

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
        whole, mixdown = decided(take, wishes)
        told = describe_cleaning(whole, mixdown.plan, self.model, take.target.seconds)
        if loudness is not None and NO_SPEECH in told["notes"]:
            take.warn(_NOT_RAISED)
            loudness = None
        pieces, gain = levelled(take, mixdown, lambda: spooled_pieces(take, mixdown), loudness)
        gains = gain * np.ravel(mixdown.gains if wishes.mix else 1.0)
        return written(take, whole, ([piece] for piece in pieces), gains, **told)


class SeparationTask(FileTask):
    """Dialogue and background, or with `background_db` a new mix of the two."""

    model: Separation

    def __init__(self, model: Separation, background_db: float | None) -> None:
        if background_db is not None and not background_db <= 60:
            cause = f"cannot set the background to {background_db} dB"
            raise InputError(Message("bad_setting", cause, "try -20"))
        self.model, self._background_db = model, background_db
        self.labels = (".dialogue", ".background") if background_db is None else (".enhanced",)

    def process(self, audio: Tensor, rate: int, lengths: Lengths) -> list[Cleaned]:
        dialogue, _ = self.model(audio, rate, **if_padded(lengths))
        return Cleaned.by("separation", dialogue).items(listed(lengths, audio), rate)

    def finish(self, take: Take) -> FileResult:
        background = 10 ** ((self._background_db or 0) / 20)
        whole, mixdown = decided(take, Wishes(mix=1 - background))
        if self._background_db is not None:
            loudness = take.options.loudness
            pieces, gain = levelled(take, mixdown, lambda: spooled_pieces(take, mixdown), loudness)
            return written(take, whole, ([piece] for piece in pieces), gain)
        gain, subtype = fit_input(take), take.target.subtype
        warn_of_lowering(take, gain, least_db=0.005)  # or the stems would not add up, unsaid
        stems = (
            _stems(gain * mixture[0].numpy().T, gain * dialogue[0].numpy().T, subtype)
            for mixture, dialogue, _ in spooled_pieces(take, mixdown)
        )
        return written(take, whole, stems, gain)


def decided(take: Take, wishes: Wishes) -> tuple[Cleaned, Mixdown]:
    assert take.gathered is not None
    links = torch.from_numpy(take.links)
    whole = take.gathered.whole(links)
    return whole, Mixdown(whole, wishes, links, take.target.rate)


def spooled_pieces(take: Take, mixdown: Mixdown) -> Iterator[Piece]:
    assert take.gathered is not None
    # Decoding the input once more is the dearest part.
    originals = take.chosen() if mixdown.needs_original else repeat(None)
    spools = take.gathered.spools[: 1 if mixdown.plan.is_all_talk else None]
    layers = zip(*(spool.pieces(take.lengths()) for spool in spools), strict=True)
    for (talk, *music), samples in zip(layers, originals, strict=False):
        original = talk if samples is None else torch.from_numpy(samples.T)[None]
        yield original, talk, torch.stack(music, 1) if music else None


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
