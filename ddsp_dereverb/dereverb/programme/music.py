"""Where music and other sounds of the programme run, and whether each is kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsp_dereverb.dereverb.programme.timeline import (
    ODDS_ROWS,
    STEPS_PER_SECOND,
    Timeline,
    around,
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
# A change of treatment costs so many times as much in the middle of a phrase.
MID_PHRASE = 5.0
# A turn of talk that is no longer than this costs less to bridge than to leave, so it is judged as
# a whole, away from its ends. A bed has odds of 1 or more there, and noise mostly below 0.
LINK_SECONDS, LINK_ENDS_SECONDS, LEAST_BED = 15.0, 0.7, 0.3
# It needs less if its background is as loud as the music beside it, and none if that is faint.
SAME_DB, FAINT_DB, LEAST_STEADY_BED = 4.0, -26.0, -1.0
# The odds of a piece reach up to a second into the pause beside it. There it is less than sure,
# and nearer in decibels to the background than to the piece.
END_SECONDS, SURE = 1.2, 3.5
# A block whose odds never reach the first gets the second, so that no piece runs through it.
FAINTEST, NOT_MUSIC = -1.0, -100.0
# From and to in seconds, and "kept" or "lowered" for the pieces that play in between.
Rulings = Sequence[tuple[float, float, str]]

# Applause, laughter or a sting belongs to the programme whatever it is.
# Such a sound is this near the talk's level, and this far above the background under that talk.
NEAR_DB, ABOVE_DB, ENDS_ABOVE_DB = -16.0, 10.0, 7.0
# Its fading ends may be so much fainter. So may music, whose bass the timeline does not hear.
FAINTER_DB = 6.0
# Of what is heard. A room's tail is neither voice nor noise, and a word is mostly voice.
LEAST_OF_HEARD, LEAST_OF_VOICE = 0.05, 0.3
# A second, less the ends that blur into their neighbours. What is shorter is a knock or a cough.
LEAST_SECONDS, GAP_SECONDS = 0.8, 0.4
# A knock is worth a word if it is this near the talk's level.
LOUD_DB = -8.0


class Marks(NamedTuple):
    """`(step,)` marks: in a piece that is `kept` or `lowered`, and in one that stands `alone`."""

    kept: np.ndarray
    lowered: np.ndarray
    alone: np.ndarray

    @property
    def playing(self) -> np.ndarray:
        return np.asarray(self.kept | self.lowered)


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
    return cheapest_path(costs, CHANGES, np.where(timeline.in_a_phrase, MID_PHRASE, 1))


def without_links(path: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Less the talk beside a piece that has only noise under it."""
    path, ends = path.copy(), round(LINK_ENDS_SECONDS * STEPS_PER_SECOND)
    for talk in runs(path == UNDER_TALK):
        near = slice(max(talk.start - 3 * ends, 0), talk.stop + 3 * ends)
        beside = timeline.noise[near][path[near] == ALONE]
        music, _, _, voice, noise = (row[talk][ends:-ends] for row in timeline)
        if len(beside) and 0 < len(music) < LINK_SECONDS * STEPS_PER_SECOND:
            step_db, under_db = decibels(noise.mean(), np.array([beside.mean(), voice.mean()]))
            least = LEAST_STEADY_BED if abs(step_db) < SAME_DB else LEAST_BED
            if under_db > FAINT_DB and music.clip(-SUREST, SUREST).mean() < least:
                path[talk] = NO_MUSIC
    return path


def without_pauses(path: np.ndarray, timeline: Timeline) -> np.ndarray:
    """A piece that starts or ends alone does so where it rises out of the background."""
    path, reach = path.copy(), round(END_SECONDS * STEPS_PER_SECOND)
    floor = timeline.background(timeline.voiced & (path == NO_MUSIC))
    is_talk = timeline.voiced & (timeline.speech > timeline.music + 2)
    rows = path, timeline.music, np.where(is_talk, 0, timeline.heard), floor
    for way in (1, -1):
        states, odds, heard, floors = (row[::way] for row in rows)
        for piece in runs(states == ALONE):
            if piece.start and states[piece.start - 1] == NO_MUSIC:
                end = slice(piece.start, min(piece.start + reach, piece.stop))
                halfway = np.sqrt(floors[end.start] * heard[piece][: 2 * reach].mean())
                votes = np.where((heard[end] > halfway) | (odds[end] > SURE), 2, -1)
                states[end][: np.cumsum([0, *votes]).argmin()] = NO_MUSIC
    return path


def ruled(kept: np.ndarray, playing: np.ndarray, rulings: Rulings) -> np.ndarray:
    """With the treatment that the user chose for single pieces."""
    kept = kept.copy()
    for start, end, ruling in rulings:
        for piece in runs(playing):
            if start < piece.stop / STEPS_PER_SECOND and piece.start / STEPS_PER_SECOND < end:
                kept[piece] = ruling == "kept"
    return kept


def asked_to_go(music: Marks, treatment: str, rulings: Rulings) -> np.ndarray:
    """The pieces that stand alone and that the user, and not the default, has lowered."""
    return music.alone & ~ruled(music.playing & (treatment != "lower"), music.playing, rulings)


def find_music(timeline: Timeline, treatment: str, rulings: Rulings = ()) -> Marks:
    """`auto` keeps each piece that stands alone somewhere, for its whole run."""
    path = states(timeline)
    if path.any():
        path = without_pauses(without_links(path, timeline), timeline)
    playing, alone = path != NO_MUSIC, path == ALONE
    kept = playing & (treatment == "keep")
    for piece in runs(playing) if treatment == "auto" else ():
        enough = min(LEAST_ALONE_SECONDS * STEPS_PER_SECOND, (piece.stop - piece.start) / 2)
        kept[piece] = any(run.stop - run.start >= enough for run in runs(alone[piece]))
    kept = ruled(kept, playing, rulings)
    return Marks(kept, playing & ~kept, alone)


def bridged(marked: np.ndarray) -> np.ndarray:
    return np.asarray(around(around(marked, GAP_SECONDS).max(1), GAP_SECONDS).min(1))


def standing_out(timeline: Timeline, music: Marks) -> tuple[np.ndarray, np.ndarray]:
    """The steps of sounds that stand alone, and of those that are loud but too short for that.

    The talk, or without any the music, says what is loud. So noise alone has no such sounds.
    """
    talk = timeline.voiced & ~music.alone
    programme = talk if talk.any() else music.alone
    alone, short = np.zeros((2, len(talk)), bool)
    if not programme.any():
        return alone, short
    is_music = timeline.music > timeline.speech.clip(min=0)  # whose voice is a singer's
    near_db = decibels(timeline.heard, timeline.heard[programme].mean())
    heard, voice, noise = (mean_around(row, 0.2) for row in timeline[ODDS_ROWS:])
    above_db = decibels(timeline.noise, timeline.background(talk & ~is_music))
    level_db = near_db + FAINTER_DB * is_music
    is_there = is_music | (noise > LEAST_OF_HEARD * heard)
    is_most = is_music | is_there & (noise > LEAST_OF_VOICE * voice)
    clear = bridged(is_most & (level_db > NEAR_DB) & (above_db > ABOVE_DB))
    ends = is_there & (level_db > NEAR_DB - FAINTER_DB) & (above_db > ENDS_ABOVE_DB)
    for sound in runs(bridged(ends)):
        longest = max((run.stop - run.start for run in runs(clear[sound])), default=0)
        alone[sound] = longest >= LEAST_SECONDS * STEPS_PER_SECOND
        short[sound] = longest and near_db[sound][clear[sound]].max() > LOUD_DB
    return alone, short & ~alone


def find_sounds(
    timeline: Timeline, music: Marks, treatment: str, rulings: Rulings = ()
) -> tuple[Marks, Marks]:
    """The music with the sounds that prolong it, and the other sounds.

    Those that stand alone are kept unless music is to be lowered, and short ones are lowered.
    """
    alone, short = standing_out(timeline, music)
    music, sounds = Marks(*map(np.copy, music)), np.zeros_like(alone)
    unwanted = asked_to_go(music, treatment, rulings)
    for sound in runs(alone):
        beyond = sound.start + np.flatnonzero(~music.playing[sound])
        if (music.kept & music.alone)[sound].any():
            music.kept[beyond] = music.alone[beyond] = True
        elif unwanted[sound].any():
            music.lowered[beyond] = True
        elif not music.kept[sound].any():
            sounds[sound] = True
    playing = sounds | short & ~music.playing
    kept = ruled(sounds & (treatment != "lower"), playing, rulings)
    return music, Marks(kept, playing & ~kept, playing)
