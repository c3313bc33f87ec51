"""What is kept of each layer of a cleaned recording, and at what gain, for a tensor or a file."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.dereverb.programme.music import (
    Marks,
    Rulings,
    asked_to_go,
    find_music,
    find_sounds,
)
from ddsp_dereverb.dereverb.programme.timeline import (
    STEPS_PER_SECOND,
    Timeline,
    around,
    by_sample,
    cheapest_path,
    decibels,
    mean_around,
    runs,
)
from ddsp_dereverb.errors import InputError, Message

Stretch = tuple[float, float]
# In seconds. It lies outside a stretch that the user keeps.
KEEP_FADE = 0.02

OFFSETS_DB = np.arange(-12.0, 12.5)
# In dB times seconds of speech. One talker's words differ by less, and so get one gain.
CHANGE = 2.0
# Beyond this, a loss is more likely a sound that is no voice than another talker.
FARTHEST_DB = 6.0
# A voice counts by half at this share of the usual power. A far questioner can be 20 dB down.
FAINT = 0.002

# A bed comes and goes over so many seconds.
BED_FADE = 0.6
# Where a voice is this many times its background, and does not sound sung, it may be a talker's.
CLEAR_VOICE, SUNG = 4.0, -2.0


def checked_stretches(stretches: Iterable[Sequence[float]]) -> list[Stretch]:
    """Those that the user wants passed untouched."""
    remedy = "give pairs of seconds, such as `keep=[(0, 12.5)]`"
    try:
        pairs = [(float(start), float(stop)) for start, stop in stretches]
    except (TypeError, ValueError):
        raise InputError("bad_stretch", f"cannot keep {stretches}", remedy) from None
    for start, stop in pairs:
        if not 0 <= start < stop:
            cause = f"a stretch cannot run from {start:g} to {stop:g} s"
            raise InputError("bad_stretch", cause, remedy)
    return pairs


def beyond_the_end(stretches: Sequence[Stretch], seconds: float) -> list[Message]:
    cause = "ends at {:.1f} s, before the stretch to keep from {:g} s"
    return [
        Message("keep_beyond_end", cause.format(seconds, start), "check the times")
        for start, _ in stretches
        if start >= seconds
    ]


def with_kept(
    audio: Tensor, original: Tensor, stretches: Sequence[Stretch], rate: int, start: int = 0
) -> Tensor:
    """`(..., time)` audio from sample `start`, with the very samples of `original` in those."""
    length, fade = audio.shape[-1], round(KEEP_FADE * rate)
    for begin, end in stretches:
        first = math.floor(begin * rate) - start
        last = math.ceil(min(end * rate, start + length + fade)) - start
        if first < length + fade and last > -fade:
            index = torch.arange(length, device=audio.device)
            outside = torch.maximum(first - index, index + 1 - last).clamp(0, fade)
            audio = original.lerp(audio, outside.to(audio.dtype) / fade)
    return audio


def talker_gains(timeline: Timeline, counted: np.ndarray, room_gain: float) -> np.ndarray:
    """`(step,)` gains that keep each talker at her level, when one loses more room than another.

    They are near 1, and change only between turns. `room_gain` of the room stays.
    """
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


class Layers(NamedTuple):
    """What a block's cleaned talk leaves out, until the whole recording has been heard.

    Attributes:
        music: `(batch, 2, channel, time)`, or None where there is none. The first is the background
            that the talk lacks. The second is what cleaning adds to music that stands alone.
        timelines: Each item's `(channel, row, step)` to its own end, with the rows of `Timeline`.
    """

    music: Tensor | None
    timelines: list[np.ndarray]


class Wishes(NamedTuple):
    """The settings that a plan follows. With no `room_gain`, there is no make-up gain."""

    music: str = "auto"
    keep: Sequence[Stretch] = ()
    room_gain: float | None = None
    rulings: Rulings = ()
    mix: float = 1.0
    noise_gain: float = 0.0


def sung(timeline: Timeline, alone: np.ndarray) -> np.ndarray:
    """Of music that stands alone, the stretches whose voice, if any, is surely part of it."""
    found = np.zeros_like(alone)
    for run in runs(alone):
        _, speech, _, voice, noise = (row[run] for row in timeline)
        found[run] = voice.sum() <= CLEAR_VOICE * noise.sum() or voice @ (speech - SUNG) < 0
    return found


class Track:
    """The plan for one channel. Without a timeline, there is only what the user keeps.

    Its `curves` are the gain of the talk, the shares of the bed and of the untouched sound, and
    whether a step counts for the make-up gain.
    """

    def __init__(self, rows: np.ndarray | None, steps: int, wishes: Wishes) -> None:
        seconds, none = np.arange(steps) / STEPS_PER_SECOND, np.zeros(steps, bool)
        # Not up to their edges, where the fade would fall outside.
        kept = [(seconds > start + 0.1) & (seconds < stop - 0.1) for start, stop in wishes.keep]
        counted = ~np.any([none, *kept], 0)
        self.is_partly_kept, self.has_voice = not counted.all(), True
        self.music = self.sounds = Marks(none, none, none)
        self.curves = np.stack([np.ones(steps), none, none, counted])
        if rows is not None:
            self._decide(Timeline(*rows), counted, wishes)

    def _decide(self, timeline: Timeline, counted: np.ndarray, wishes: Wishes) -> None:
        music = find_music(timeline, wishes.music, wishes.rulings)
        music, sounds = find_sounds(timeline, music, wishes.music, wishes.rulings)
        self.music, self.sounds = music, sounds
        counted = counted & ~around(music.alone | sounds.kept, 0.4).max(1)
        self.has_voice, gains = timeline.has_voice(counted), np.ones(len(counted))
        if self.has_voice and wishes.room_gain is not None:
            gains = talker_gains(timeline, counted & ~sounds.lowered, wishes.room_gain)
        untouched = music.kept & music.alone | sounds.kept
        # The network takes a singer for a voice, so a song goes only if the user asks for that.
        song = sung(timeline, asked_to_go(music, wishes.music, wishes.rulings))
        bed = mean_around(around(music.kept & ~music.alone, BED_FADE).max(1), BED_FADE)
        self.curves = np.stack(
            [~(untouched | song) * gains, bed, untouched + wishes.noise_gain * song, counted]
        )


@dataclass
class Plan:
    """For `(batch, channel)` tracks. The channels of an array have one timeline, and one track."""

    tracks: list[list[Track]]

    @classmethod
    def of(cls, timelines: Sequence[np.ndarray], wishes: Wishes) -> "Plan":
        known: dict[bytes, Track] = {}

        def track(rows: np.ndarray) -> Track:
            if (key := rows.tobytes()) not in known:
                known[key] = Track(rows, rows.shape[-1], wishes)
            return known[key]

        return cls([[track(rows) for rows in item] for item in timelines])

    @classmethod
    def blind(cls, steps: int, wishes: Wishes) -> "Plan":
        """For any batch, cleaned by a method that knows no music."""
        return cls([[Track(None, steps, wishes)]])

    @cached_property
    def curves(self) -> np.ndarray:
        """`(curve, batch, channel, step)`, level beyond the end of an item that is padded."""
        steps = range(max(item[0].curves.shape[-1] for item in self.tracks))
        curves = [[x.curves.take(steps, -1, mode="clip") for x in item] for item in self.tracks]
        return np.moveaxis(np.array(curves), 2, 0)

    @cached_property
    def is_all_talk(self) -> bool:
        """Whether `mixed` leaves the talk as it is, and needs nothing else."""
        return bool((self.curves.T == (1, 0, 0, 1)).all())

    @cached_property
    def keeps_alone(self) -> bool:
        """Whether `mixed` needs the input."""
        return bool(self.curves[2].any())

    @cached_property
    def keeps_any(self) -> bool:
        """Whether it needs the music."""
        return bool(self.curves[1:3].any())

    @property
    def has_voice(self) -> list[bool]:
        """Of each item. Without one, a make-up gain would bring all of the noise back."""
        return [any(track.has_voice for track in item) for item in self.tracks]

    def is_noise_alone(self, item: int) -> bool:
        tracks = self.tracks[item]
        return not any(x.has_voice or x.is_partly_kept or x.music.alone.any() for x in tracks)

    def music(self, item: int) -> Marks:
        """In any of an item's channels."""
        return Marks(*np.any([track.music for track in self.tracks[item]], 0))

    def sounds(self, item: int) -> Marks:
        return Marks(*np.any([track.sounds for track in self.tracks[item]], 0))

    def mixed(
        self, original: Tensor, talk: Tensor, music: Tensor | None, rate: int, start: int = 0
    ) -> Tensor:
        """Of the input, the cleaned talk and `Layers.music`, from sample `start` on."""
        if self.is_all_talk:
            return talk
        if not self.keeps_any:
            return by_sample(self.curves[0], talk, rate, start) * talk
        gain, under, alone = by_sample(self.curves[:3], talk, rate, start)
        bed, drying = (0.0, 0.0) if music is None else music.unbind(1)
        return gain * talk + (under * bed).lerp(original + drying, alone)
