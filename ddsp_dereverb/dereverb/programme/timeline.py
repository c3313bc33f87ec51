"""What was heard in each tenth of a second. It is small enough to keep for a whole file."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

STEPS_PER_SECOND = 10
# The first rows of a timeline are odds, and the others powers.
ODDS_ROWS = 2
# Of the energy. A voice 5 dB under the noise has about 0.3, and steady noise under 0.001.
LEAST_VOICED, VOICED_SECONDS = 0.01, 30.0
# Of the loudest step. What is fainter is a breath, or a trace of something else.
FAINTEST_VOICE = 1e-3
# Words are no further apart within a phrase, and so much talk tells what lies under it.
BREATH_SECONDS, NEAREST_TALK_SECONDS = 0.3, 2.5
# A take that is dry and quiet has pauses this far under its words, and words that end this fast.
QUIET_DB, DRY_DB_PER_STEP = 35.0, 13.0


class Timeline(NamedTuple):
    """One channel's `(step,)` rows: the log odds of music and of speech, and three powers.

    Those are of what was `heard`, and of the `voice` and the `noise` that were found in it.
    """

    music: np.ndarray
    speech: np.ndarray
    heard: np.ndarray
    voice: np.ndarray
    noise: np.ndarray

    @property
    def voiced(self) -> np.ndarray:
        """The steps in which a voice is what one hears."""
        voice = self.voice
        return np.asarray((voice > 2 * self.noise) & (voice > FAINTEST_VOICE * voice.max()))

    @property
    def in_a_phrase(self) -> np.ndarray:
        """The steps that have a clear voice just before and just after them."""
        voiced = around(self.voiced & (self.voice > 8 * self.noise), 2 * BREATH_SECONDS)
        middle = voiced.shape[1] // 2
        return np.asarray(voiced[:, :middle].any(1) & voiced[:, middle:].any(1))

    def background(self, talk: np.ndarray) -> np.ndarray:
        """For each step, the noise under the `talk` before or after it, whichever is louder."""
        under, reach = self.noise[talk], round(NEAREST_TALK_SECONDS * STEPS_PER_SECOND)
        if not len(under):
            return np.zeros(len(talk))
        reach = min(reach, len(under))
        # Above the median, since a voice hides some of it.
        levels = np.quantile(np.lib.stride_tricks.sliding_window_view(under, reach), 0.7, 1)
        spoken = np.cumsum(talk)
        return np.asarray(levels.take([spoken - reach, spoken], mode="clip").max(0))

    def has_voice(self, counted: np.ndarray) -> bool:
        """Whether any stretch of the `counted` steps has."""
        voice, heard = (mean_around(counted * x, VOICED_SECONDS) for x in (self.voice, self.heard))
        return bool((voice > LEAST_VOICED * heard).any())

    @property
    def is_dry_and_quiet(self) -> bool:
        """By the input's level alone, so that a room which the network missed still counts."""
        words = np.quantile(self.heard, 0.9)
        level = decibels(self.heard, words)
        falls = (level[:-1] - level[1:])[level[:-1] > -20]
        is_quiet = np.quantile(level, 0.05) < -QUIET_DB
        return bool(is_quiet and len(falls) and np.quantile(falls, 0.95) > DRY_DB_PER_STEP)


def step_count(samples: int, rate: int) -> int:
    """Step `n` is at `n / STEPS_PER_SECOND` seconds. This many lie before a sample."""
    return -(-samples * STEPS_PER_SECOND // int(rate))


def decibels(power: np.ndarray | float, reference: np.ndarray | float) -> np.ndarray:
    ratio = (power + 1e-300) / (reference + 1e-300)
    return np.asarray(10 * np.log10(np.clip(ratio, 1e-10, 1e10)))


def around(values: np.ndarray, seconds: float) -> np.ndarray:
    """`(step, neighbour)` windows of about that length, which repeat the first and last step."""
    reach = round(seconds * STEPS_PER_SECOND / 2)
    padded = values.take(np.arange(-reach, len(values) + reach), mode="clip")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1)


def mean_around(values: np.ndarray, seconds: float) -> np.ndarray:
    return np.asarray(around(values, seconds).mean(1))


def runs(marked: np.ndarray) -> list[slice]:
    """The stretches in which a `(step,)` row is true."""
    if not marked.any():
        return []
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return [slice(*pair) for pair in zip(edges[::2], edges[1::2], strict=True)]


def cheapest_path(costs: np.ndarray, changes: np.ndarray, tolls: np.ndarray) -> np.ndarray:
    """Viterbi's states, for `(step, state)` costs and a `(to, from)` cost of each change.

    `tolls` scales the changes into each step.
    """
    total, came_from = costs[0], np.zeros(costs.shape, np.uint8)
    for step in range(1, len(costs)):
        options = total + tolls[step] * changes
        came_from[step], total = options.argmin(1), options.min(1) + costs[step]
    path = np.full(len(costs), total.argmin())
    for step in range(len(costs) - 1, 0, -1):
        path[step - 1] = came_from[step, path[step]]
    return path


def by_sample(curves: np.ndarray, like: Tensor, rate: int, start: int = 0) -> Tensor:
    """`(..., step)` curves at each sample of `like`, whose first is number `start`."""
    # Steps and samples meet again after each period, so no sample needs an index of its own.
    common, samples = math.gcd(rate, STEPS_PER_SECOND), like.shape[-1]
    steps, period = STEPS_PER_SECOND // common, rate // common
    first, last = start // period, (start + samples) // period + 1
    part = curves.take(range(first * steps, last * steps + 1), -1, mode="clip")
    points = torch.from_numpy(part).to(like.dtype).to(like.device)[..., None]
    places = torch.arange(period, device=like.device) * steps
    edges = [math.ceil(step * period / steps) for step in range(1, steps)]
    shares = ((places % period).to(like.dtype) / period).tensor_split(edges)
    runs = [
        points[..., step:-1:steps, :].lerp(points[..., step + 1 :: steps, :], share)
        for step, share in enumerate(shares)
    ]
    joined = torch.cat(runs, -1) if steps > 1 else runs[0]
    return joined.flatten(-2).narrow(-1, start % period, samples)
