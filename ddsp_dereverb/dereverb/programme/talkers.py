"""Gains that keep each talker at her level, when one loses more of a room than another."""

import numpy as np

from ddsp_dereverb.dereverb.programme.timeline import (
    STEPS_PER_SECOND,
    Timeline,
    around,
    cheapest_path,
    decibels,
    mean_around,
    runs,
)

OFFSETS_DB = np.arange(-12.0, 12.5)
# In dB times seconds of speech. One talker's words differ by less, and so get one gain.
CHANGE = 2.0
# Beyond this, a loss is more likely a sound that is no voice than another talker.
FARTHEST_DB = 6.0
# A voice counts by half at this share of the usual power. A far questioner can be 20 dB down.
FAINT = 0.002


def talker_gains(timeline: Timeline, counted: np.ndarray, room_gain: float) -> np.ndarray:
    """`(step,)` gains near 1, which change only between turns. `room_gain` of the room stays."""
    spoken = (timeline.heard - timeline.noise).clip(min=0)
    # The network's estimate of the noise is cautious, and what it misses never stops.
    spoken = counted * (spoken - around(spoken, 6).min(1))
    left = counted * timeline.voice + room_gain**2 * (spoken - counted * timeline.voice).clip(min=0)
    before, after = mean_around(spoken, 1), mean_around(left, 1)
    if not after.any():
        return np.ones(len(after))
    usual = np.average(after, weights=after / after.max())
    weight, loss_db = after / (after + FAINT * usual), decibels(before, after)
    loss_db = loss_db - np.average(loss_db, weights=weight**4)
    costs = weight[:, None] ** 2 * np.abs(loss_db[:, None] - OFFSETS_DB).clip(max=FARTHEST_DB)
    in_a_word = np.sqrt(left / (left + usual))
    changes = CHANGE * (1 - np.eye(len(OFFSETS_DB)))
    path = cheapest_path(costs / STEPS_PER_SECOND, changes, 1 + in_a_word)
    gains_db = np.zeros(len(path))
    for turn in (run for state in np.unique(path) for run in runs(path == state)):
        gains_db[turn] = decibels(weight[turn] @ before[turn], weight[turn] @ after[turn])
    gains_db = (gains_db - np.average(gains_db, weights=weight)).clip(*OFFSETS_DB[[0, -1]])
    return np.asarray(10 ** (gains_db.round(2) / 20))
