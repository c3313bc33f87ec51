"""Putting decoded sound where its time stamps say, without taking their jitter for holes."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

# All in seconds. Beyond this, a broadcast's clock has been reset, as players also assume.
_LONGEST_BROADCAST_GAP = 10.0
_LONGEST_GAP = 6 * 3600.0
_LONGEST_STEP_BACK = 0.5
# A hole is a step of the stamps that is at least this large and lasts this long.
_SHORTEST_HOLE, _LASTING = 0.012, 0.5
_TOLERATED_DRIFT, _SHORTEST_OVERLAP = 0.02, 0.04
_SILENCE_FRAMES = 1 << 14

Stamped = tuple[float | None, np.ndarray]


class Clock:
    """One running time for the streams of a file whose stamps start anew, as in joined captures."""

    def __init__(self, is_broadcast: bool) -> None:
        self._longest_gap = _LONGEST_BROADCAST_GAP if is_broadcast else _LONGEST_GAP
        self._newest, self._end = 0.0, -np.inf
        self._streams: dict[int, tuple[float, float]] = {}

    def offset(self, stream: int, stamp: float, duration: float) -> float:
        """What to add to the stamps of a packet. Give every packet, in the file's order."""
        offset, last = self._streams.get(stream, (self._newest, -np.inf))
        if self._streams:
            earliest, latest = last - _LONGEST_STEP_BACK, self._end + self._longest_gap
            if not earliest <= stamp + offset <= latest:
                if not earliest <= stamp + self._newest <= latest:
                    self._newest = self._end - stamp
                offset = self._newest
        self._streams[stream] = offset, stamp + offset
        self._end = max(self._end, stamp + offset + duration)
        return offset


class Timeline:
    """Turns stamped `(time, channel)` frames into unbroken sound that starts at `position`.

    With a picture to follow, sound that overlaps is cut, and slow drift is taken up sample by
    sample. Without one, nothing is ever cut.
    """

    def __init__(self, rate: int, has_picture: bool) -> None:
        self._rate, self._has_picture = rate, has_picture
        self.position = self.silence = 0
        self.holes: list[tuple[float, float]] = []
        self.cuts: list[tuple[float, float]] = []

    def place(self, frames: Iterable[Stamped]) -> Iterator[np.ndarray]:
        for silence, samples in self.gaps_and_sound(frames):
            for start in range(0, silence, _SILENCE_FRAMES):
                yield np.zeros((min(_SILENCE_FRAMES, silence - start), samples.shape[1]))
            yield samples

    def gaps_and_sound(self, frames: Iterable[Stamped]) -> Iterator[tuple[int, np.ndarray]]:
        """Each frame, after the number of silent samples that come before it."""
        added, before, surplus, first = 0, 0.0, 0, True
        for samples, lags in self._with_lags(frames):
            # How much later the sound to come should be, at least and at most.
            least, most = min(lags) - added, max(lags) - added
            step = least - before
            shortest = self._rate * (_SHORTEST_HOLE if len(lags) > 3 else 0.1)
            change = 0
            if first:
                change, first = round(lags[0]), False
            elif min(step, least if self._has_picture else step) > shortest:
                change = round(least if self._has_picture else step)
            elif self._has_picture and most < -_SHORTEST_OVERLAP * self._rate:
                change = round(most)
            elif self._has_picture and max(least, -most) > _TOLERATED_DRIFT * self._rate:
                nudged = _nudged(samples, longer=least > 0)
                added, samples = added + len(nudged) - len(samples), nudged
            added, before = added + change, least - change
            if change:
                spans = self.holes if change > 0 else self.cuts
                spans.append((self.position / self._rate, abs(change) / self._rate))
            surplus -= min(change, 0)
            samples, surplus = samples[surplus:], max(surplus - len(samples), 0)
            self.position += max(change, 0) + len(samples)
            self.silence += max(change, 0)
            yield max(change, 0), samples

    def _with_lags(self, frames: Iterable[Stamped]) -> Iterator[tuple[np.ndarray, deque[float]]]:
        """Each frame, with how far its stamp and the next few are beyond the count of samples."""
        waiting: deque[np.ndarray] = deque()
        lags: deque[float] = deque()
        counted, held, lag = self.position, 0, 0.0
        for stamp, samples in frames:
            lag = lag if stamp is None else stamp * self._rate - counted
            waiting.append(samples)
            lags.append(lag)
            counted, held = counted + len(samples), held + len(samples)
            while held > _LASTING * self._rate and len(waiting) > 4:
                held -= len(waiting[0])
                yield waiting.popleft(), lags
                lags.popleft()
        while waiting:
            yield waiting.popleft(), lags
            lags.popleft()


def _nudged(samples: np.ndarray, longer: bool) -> np.ndarray:
    """With one sample repeated or left out, where that is least audible."""
    if len(samples) < 2:
        return samples
    at = int(np.abs(np.diff(samples, axis=0)).sum(1).argmin())
    return np.insert(samples, at, samples[at], 0) if longer else np.delete(samples, at, 0)
