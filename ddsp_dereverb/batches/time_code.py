"""Telling a channel of linear time code (LTC) from sound."""

import numpy as np

_PROBE_SECONDS, _FEWEST_EDGES = 0.1, 100
# 80 bits a frame at 24 to 60 frames a second, and some room for a speed that is off.
_BITS_PER_SECOND = (1700, 5200)


class TimeCodeFinder:
    """Listens to a tenth of a second in every piece. `channels` is what it has found."""

    def __init__(self, rate: int, channels: int) -> None:
        self._rate = rate
        self._code, self._all = np.zeros(channels), np.zeros(channels)

    def add(self, piece: np.ndarray) -> None:
        size = round(_PROBE_SECONDS * self._rate)
        for start in range(0, len(piece), 20 * size):
            for channel, probe in enumerate(piece[start : start + size].T):
                level = probe.std()
                self._all[channel] += level
                self._code[channel] += level * _is_code(probe - probe.mean(), level, self._rate)

    @property
    def channels(self) -> list[int]:
        return np.flatnonzero(self._code > self._all / 2).tolist()


def _is_code(probe: np.ndarray, level: float, rate: int) -> bool:
    """It flips after every bit, and also in the middle of a one. No sound does just that."""
    # Analogue inputs make the flat tops droop towards zero, so only a clear swing counts.
    clear = np.flatnonzero(np.abs(probe) > 0.5 * level)
    edges = clear[1:][np.diff(probe[clear] > 0)]
    if len(edges) < _FEWEST_EDGES:
        return False
    before, after = probe[edges - 1], probe[edges]
    gaps = np.diff(edges - (after - np.copysign(0.5 * level, after)) / (after - before))
    whole = np.percentile(gaps, 95)
    is_half = gaps < 0.72 * whole
    bit = gaps[~is_half].mean()
    if not _BITS_PER_SECOND[0] < rate / bit < _BITS_PER_SECOND[1]:
        return False
    on_time = np.abs(gaps - np.where(is_half, bit / 2, bit)) < max(0.15 * bit, 0.7)
    halves = np.diff(np.flatnonzero(~is_half)) - 1
    halves = halves[halves > 0]
    return bool(on_time.mean() > 0.95 and len(halves) > 1 and (halves % 2 == 0).mean() > 0.9)
