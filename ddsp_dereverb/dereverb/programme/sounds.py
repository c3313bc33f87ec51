"""Sounds that belong to the programme whatever they are: applause, laughter, a sting."""

import numpy as np

from ddsp_dereverb.dereverb.programme.music import Marks, Rulings, asked_to_go, ruled
from ddsp_dereverb.dereverb.programme.timeline import (
    ODDS_ROWS,
    STEPS_PER_SECOND,
    Timeline,
    around,
    decibels,
    mean_around,
    runs,
)

# A sound is this near the talk's level, and this far above the background under that talk.
NEAR_DB, ABOVE_DB, ENDS_ABOVE_DB = -16.0, 10.0, 7.0
# Its fading ends may be so much fainter. So may music, whose bass the timeline does not hear.
FAINTER_DB = 6.0
# Of what is heard. A room's tail is neither voice nor noise, and a word is mostly voice.
LEAST_OF_HEARD, LEAST_OF_VOICE = 0.05, 0.3
# A second, less the ends that blur into their neighbours. What is shorter is a knock or a cough.
LEAST_SECONDS, GAP_SECONDS = 0.8, 0.4
# A knock is worth a word if it is this near the talk's level.
LOUD_DB = -8.0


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
