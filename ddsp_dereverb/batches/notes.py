"""What the user is told of a cleaned file: where its music is, and why little changed."""

from collections.abc import Sequence

import numpy as np

from ddsp_dereverb.batches.options import Piece
from ddsp_dereverb.batches.remarks import clock
from ddsp_dereverb.dereverb.programme.music import Music
from ddsp_dereverb.dereverb.programme.timeline import STEPS_PER_SECOND, Timeline, runs
from ddsp_dereverb.errors import Message

# A difference this far below the input can hardly be heard.
UNCHANGED_DB = -20.0
MOSTLY = 0.7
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
OTHER_TREATMENT = {"kept": '`music="lower"` lowers it', "lowered": '`music="keep"` keeps it'}


def pieces_of(music: Music, seconds: float, lowers_noise: bool) -> list[Piece]:
    treatments = (music.kept, "kept"), (music.lowered, "lowered" if lowers_noise else "kept")
    return sorted(
        Piece(run.start / STEPS_PER_SECOND, min(run.stop / STEPS_PER_SECOND, seconds), treatment)
        for marked, treatment in treatments
        for run in runs(marked)
    )


def about_music(pieces: Sequence[Piece]) -> list[Message]:
    notes = []
    for treatment, remedy in OTHER_TREATMENT.items():
        if times := [
            f"{clock(x.start)} to {clock(x.end)}" for x in pieces if x.treatment == treatment
        ]:
            cause = f"music is {treatment} from {', '.join(times)}"
            notes.append(Message(f"music_{treatment}", cause, remedy))
    return notes


def why_unchanged(held_back: str | None, timelines: np.ndarray | None) -> Message:
    """A take is never called dry merely because cleaning failed to change it."""
    if held_back:
        return Message("unchanged", f"{UNCHANGED}, because {held_back}")
    channels = [] if timelines is None else [Timeline(*rows) for rows in timelines]
    if channels and all(each.is_dry_and_quiet for each in channels if each.heard.any()):
        return Message("unchanged", f"{UNCHANGED}, because it is dry and quiet already")
    return NOTHING_FOUND


def notes_on(
    change_db: float | None, pieces: Sequence[Piece], kept_share: float, reason: Message
) -> list[Message]:
    """For a file with a voice or music. `reason` is given if it hardly changed."""
    if change_db is None:
        return [SILENT]
    if change_db > UNCHANGED_DB:
        return about_music(pieces)
    return [ALL_MUSIC] if kept_share > MOSTLY else [*about_music(pieces), reason]
