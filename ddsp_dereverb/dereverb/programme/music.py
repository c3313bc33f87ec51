"""Where each piece of music runs, where it stands alone, and whether it is kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsp_dereverb.dereverb.programme.timeline import (
    STEPS_PER_SECOND,
    Timeline,
    cheapest_path,
    decibels,
    mean_around,
    runs,
)

NO_MUSIC, UNDER_TALK, ALONE = range(3)
# Costs are log odds times seconds. A piece must be sure for about 1.5 s to pay for its two ends.
SUREST, START, TURN = 4.0, 2.5, 0.8
CHANGES = np.array([[0, START, START], [START, 0, TURN], [START, TURN, 0]])
# Added to the odds of music. Lowering it by mistake does more harm than leaving some noise.
BENEFIT_OF_THE_DOUBT = 0.5
# Talk hides a bed, so the odds against one count less while a background is within so many dB.
# Without that, they count more. A faint bed seldom gets odds below the last, and hiss mostly does.
AUDIBLE_DB, HIDDEN, NO_BED = -30.0, 0.15, -1.2
# In a song the band is about as loud as the voice. From here, each dB counts against talk.
BAND_DB, ODDS_PER_DB = -9.0, 0.6
# With less than this alone, a piece is more likely a radio in the room than part of the programme.
LEAST_ALONE_SECONDS = 1.5
# A block whose odds never reach the first gets the second, so that no piece runs through it.
FAINTEST, NOT_MUSIC = -1.0, -100.0
# From and to in seconds, and "kept" or "lowered" for the pieces that play in between.
Rulings = Sequence[tuple[float, float, str]]


class Music(NamedTuple):
    """`(step,)` marks: in a piece that is `kept` or `lowered`, and in one that stands `alone`."""

    kept: np.ndarray
    lowered: np.ndarray
    alone: np.ndarray


def states(timeline: Timeline) -> np.ndarray:
    music = (timeline.music + BENEFIT_OF_THE_DOUBT).clip(-SUREST, SUREST)
    if music.max() <= 0:
        return np.full(len(music), NO_MUSIC)
    background_db = decibels(mean_around(timeline.noise, 3), mean_around(timeline.voice, 3))
    band = ODDS_PER_DB * (background_db - BAND_DB).clip(min=0) * (music / 2).clip(0, 1)
    talk = (timeline.speech.clip(max=SUREST) - band).clip(min=-SUREST)
    hidden = music - (1 - HIDDEN) * music.clip(NO_BED, 0)
    under_talk = np.where(background_db > AUDIBLE_DB, hidden, music - SUREST / 2)
    music = np.where((talk > 0) & (timeline.music > NOT_MUSIC), under_talk, music)
    costs = np.stack([music, (-talk).clip(min=0), talk.clip(min=0)], 1) / STEPS_PER_SECOND
    costs[0] += CHANGES[NO_MUSIC] / 2  # or a doubtful opening would be music for free
    costs[-1] += CHANGES[NO_MUSIC] / 2
    return cheapest_path(costs, CHANGES)


def find_music(timeline: Timeline, treatment: str, rulings: Rulings = ()) -> Music:
    """`auto` keeps each piece that stands alone somewhere, for its whole run."""
    path = states(timeline)
    playing, alone = path != NO_MUSIC, path == ALONE
    kept = playing & (treatment == "keep")
    for piece in runs(playing) if treatment == "auto" else ():
        enough = min(LEAST_ALONE_SECONDS * STEPS_PER_SECOND, (piece.stop - piece.start) / 2)
        kept[piece] = any(run.stop - run.start >= enough for run in runs(alone[piece]))
    for start, end, ruling in rulings:
        for piece in runs(playing):
            if start < piece.stop / STEPS_PER_SECOND and piece.start / STEPS_PER_SECOND < end:
                kept[piece] = ruling == "kept"
    return Music(kept, playing & ~kept, alone)
