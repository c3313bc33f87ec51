"""What the user is told of a cleaned file: what was kept or lowered, and why little changed."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ddsp_dereverb.batches.options import Piece
from ddsp_dereverb.dereverb.chain import Chain
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.mixdown import before_and_after
from ddsp_dereverb.dereverb.programme.music import Marks
from ddsp_dereverb.dereverb.programme.plan import Plan
from ddsp_dereverb.dereverb.programme.timeline import STEPS_PER_SECOND, Timeline, decibels, runs
from ddsp_dereverb.errors import UNCODED, Message
from ddsp_dereverb.methods import Reductions

MOST_PLACES = 4

# A difference this far below the input can hardly be heard.
UNCHANGED_DB = -20.0
# But in the pauses, a fall by this much can.
FLOOR_DB = 6.0
MOSTLY = 0.7
# Just above the floor of `measure_levels`.
SILENCE = 1e-17
UNCHANGED = "came out nearly as it went in"
SILENT = Message("silent", "is silent, so nothing was changed")
NO_SPEECH = Message("no_speech", "has no speech that could be found, so all of it counts as noise")
ALL_MUSIC = Message(
    "all_music",
    f"{UNCHANGED}, because it sounds like music or singing",
    'to dry that, use a sweep or `method="mar"`',
)
NOTHING_FOUND = Message(
    "nothing_found",
    f"{UNCHANGED}, because no room or noise could be told apart from its sound",
    "if you hear a room in it, measure that with a sweep",
)
OTHER_TREATMENT = {
    "music": {"kept": '`music="lower"` lowers it', "lowered": '`music="keep"` keeps it'},
    "sounds": {"kept": '`music="lower"` lowers them', "lowered": "`keep` names stretches to spare"},
}
# The result has all of them.
MOST_TIMES = 12


def clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(round(seconds), 60))


class Remarks:
    """Each is given once, however many blocks or passes repeat it."""

    def __init__(self, frames: int, rate: int) -> None:
        self._frames, self._rate = frames, rate
        self._of_file: dict[Message, None] = {}
        self._of_blocks: dict[str, tuple[Message, list[range]]] = {}

    def add(self, warnings: Iterable[str]) -> None:
        self._of_file.update(dict.fromkeys(map(Message.of, warnings)))

    def add_at(self, span: range, warnings: Iterable[str]) -> None:
        """Of those with one code, whose figures may differ, the first stands for all."""
        for warning in map(Message.of, warnings):
            kind = warning if warning.code == UNCODED else warning.code
            _, spans = self._of_blocks.setdefault(kind, (warning, []))
            joins = bool(spans) and spans[-1].stop >= span.start
            spans.append(range(spans.pop().start, span.stop) if joins else span)

    def listed(self) -> list[Message]:
        placed = (each.but(where=self._places(spans)) for each, spans in self._of_blocks.values())
        return [*self._of_file, *placed]

    def _places(self, spans: list[range]) -> str:
        if len(spans[0]) == self._frames:
            return ""
        places = [
            f"{clock(at.start / self._rate)} to {clock(at.stop / self._rate)}" for at in spans
        ]
        if len(places) > MOST_PLACES:
            places[MOST_PLACES - 1 :] = [f"and {len(places) - MOST_PLACES + 1} more"]
        return ", ".join(places)


def pieces_of(marks: Marks, seconds: float, lowers_noise: bool) -> list[Piece]:
    treatments = (marks.kept, "kept"), (marks.lowered, "lowered" if lowers_noise else "kept")
    return sorted(
        Piece(run.start / STEPS_PER_SECOND, min(run.stop / STEPS_PER_SECOND, seconds), treatment)
        for marked, treatment in treatments
        for run in runs(marked)
    )


def about(kind: str, subject: str, pieces: Sequence[Piece]) -> list[Message]:
    notes = []
    for treatment, remedy in OTHER_TREATMENT[kind].items():
        times = [x for x in pieces if x.treatment == treatment]
        spans = [" to ".join(dict.fromkeys([clock(x.start), clock(x.end)])) for x in times]
        if len(spans) > MOST_TIMES:
            spans[MOST_TIMES - 1 :] = [f"and {len(spans) - MOST_TIMES + 1} more"]
        if spans:
            cause = (
                f"{subject} {treatment} {'from' if kind == 'music' else 'at'} {', '.join(spans)}"
            )
            notes.append(Message(f"{kind}_{treatment}", cause, remedy))
    return notes


def fall_of_the_floor(before: np.ndarray, after: np.ndarray) -> float:
    """In decibels, over the quietest twentieth of the steps that are not silent."""
    sounding = np.flatnonzero(before > 1e-12 * before.max())
    quiet = sounding[np.argsort(before[sounding])[: len(sounding) // 20 + 1]]
    return float(statistics.median(decibels(before[quiet], after[quiet]).tolist()))


def why_unchanged(model: Chain, timelines: np.ndarray | None) -> Message:
    """A take is never called dry merely because cleaning failed to change it."""
    channels = [] if timelines is None else [Timeline(*rows) for rows in timelines]
    if not model.can_reduce:
        reason = "this method finds nothing in it to remove"
    elif not any(model.reductions):
        reason = "neither the room nor the noise was to be lowered"
    elif any(db < usual for db, usual in zip(model.reductions, Reductions(), strict=True)):
        reason = "it has little to remove at the reductions that were asked for"
    elif channels and all(each.is_dry_and_quiet for each in channels if each.heard.any()):
        reason = "it is dry and quiet already"
    else:
        return NOTHING_FOUND
    return Message("unchanged", f"{UNCHANGED}, because {reason}")


def describe_cleaning(whole: Cleaned, plan: Plan, model: Chain, seconds: float) -> dict[str, Any]:
    """The fields of a `FileResult` that say what cleaning did."""
    assert whole.levels is not None
    before, after, likeness = before_and_after(whole.levels, plan)
    if not whole.levels[:, :, :, 0].max() > SILENCE:
        return {"notes": [SILENT]}
    # What is left of the difference in their spectrograms once their levels match.
    unlike = 1 - likeness.sum() ** 2 / (before.sum() * after.sum() + 1e-300)
    change_db, music = 10 * math.log10(max(unlike, 1e-10)), plan.music(0)
    lowers_noise, fall_db = model.reductions.noise_db > 0, fall_of_the_floor(before, after)
    pieces, sounds = (pieces_of(each, seconds, lowers_noise) for each in (music, plan.sounds(0)))
    notes = about("music", "music is", pieces) + about("sounds", "other loud sounds are", sounds)
    if plan.is_noise_alone(0):
        notes = [NO_SPEECH]
    elif change_db <= UNCHANGED_DB and fall_db >= FLOOR_DB:
        cause = f"changed mostly in its pauses, where the floor fell by {fall_db:.0f} dB"
        notes.append(Message("floor_lowered", cause))
    elif change_db <= UNCHANGED_DB and music.kept.mean() > MOSTLY:
        notes = [ALL_MUSIC]
    elif change_db <= UNCHANGED_DB:
        notes.append(why_unchanged(model, whole.layers and whole.layers.timelines[0]))
    kept = math.fsum(piece.end - piece.start for piece in pieces if piece.treatment == "kept")
    return dict(change_db=change_db, music_seconds=kept, notes=notes, music=pieces, sounds=sounds)  # noqa: C408
