"""The first pass over a file: its levels, which channels to process, and which share a gain."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ddsp_dereverb.acoustics.kinds import NOT_SPEECH, Kind, identify_sound, wrong_kind
from ddsp_dereverb.batches.options import BatchOptions
from ddsp_dereverb.dereverb.arrays import FRAME_SECONDS, envelope_products, linked_channels
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.io.formats import FLOAT_BITS, AudioInfo, ChannelLayout
from ddsp_dereverb.io.reader import peak

# A longer file is hardly a measurement that was given by mistake, and is not listened to.
LONGEST_MEASUREMENT_SECONDS = 40
_PROBE_SECONDS, _FEWEST_EDGES = 0.1, 100
# 80 bits a frame at 24 to 60 frames a second, and some room for a speed that is off.
_BITS_PER_SECOND = (1700, 5200)


class Survey:
    """Channels are counted from 0 here, and from 1 for the user."""

    def __init__(self, info: AudioInfo, options: BatchOptions) -> None:
        asked = options.channels or range(1, info.channels + 1)
        if max(asked) > info.channels:
            problem = f"has {info.channels} channel(s), so no channel {max(asked)}"
            raise InputError("no_such_channel", problem, "change `channels`")
        self._asked, self._link = sorted({number - 1 for number in asked}), options.link
        self.frames, self.peaks = 0, np.zeros(info.channels)
        is_open = self._link is None and len(self._asked) > 1
        self._links = LinkMeter(info.rate, info.channels) if is_open else None
        self._time_code = TimeCodeFinder(info.rate, info.channels)
        self._rate, self._heard = info.rate, list[np.ndarray]()

    def add(self, piece: np.ndarray) -> None:
        self.frames += len(piece)
        self.peaks = np.maximum(self.peaks, [peak(channel) for channel in piece.T])
        self._time_code.add(piece)
        if self.frames <= LONGEST_MEASUREMENT_SECONDS * self._rate:
            self._heard.append(piece[:, self._asked[:2]].T.astype(np.float32))
        else:
            self._heard.clear()
        if self._links:
            self._links.add(piece)

    @property
    def channels(self) -> list[int]:
        """Those to process."""
        return sorted({*self._asked} - {*self._time_code.channels})

    def links(self, layout: ChannelLayout) -> np.ndarray:
        """`(channel, channel)`: 1 where two of `channels` share a gain."""
        count = len(self.channels)
        if self._link or (self._link is None and layout.ambisonic):
            return np.ones((count, count))
        return self._links.links(self.channels) if self._links else np.eye(count)

    def warnings(self, target: AudioInfo, is_lossy: bool) -> list[Message]:
        found = [
            Message("time_code", f"channel {at + 1} is time code, and is left as it is")
            for at in self._time_code.channels
            if at in self._asked
        ]
        passed = np.delete(self.peaks, self.channels)
        if len(passed) and is_lossy:
            cause = "the channels that are left alone are coded again, as the output is lossy"
            found.append(Message("coded_again", cause))
        elif passed.max(initial=0) > 1 and target.subtype not in FLOAT_BITS:
            cause = "a channel that is left alone is clipped"
            found.append(Message("channel_clipped", cause, '`subtype="FLOAT"` keeps it whole'))
        return found + self._measurement()

    def _measurement(self) -> list[Message]:
        if not self._heard or self.frames < self._rate / 4:
            return []
        heard = torch.from_numpy(np.concatenate(self._heard, 1))
        kind = identify_sound(heard, self._rate, quick=True).kind
        return [wrong_kind(kind, NOT_SPEECH)] if kind in (Kind.SWEEP, Kind.IMPULSE) else []


class LinkMeter:
    """Which channels are one array. See `dereverb.arrays`."""

    def __init__(self, rate: int, channels: int) -> None:
        self._rate, self._rest = rate, np.empty((0, channels))
        self._products = envelope_products(torch.zeros(channels, 1, dtype=torch.float64), rate)

    def add(self, piece: np.ndarray) -> None:
        if piece.shape[1] > 1:
            joined = np.concatenate([self._rest, piece])
            whole = len(joined) - len(joined) % round(FRAME_SECONDS * self._rate)
            self._rest = joined[whole:]
            if whole:
                self._products += envelope_products(torch.from_numpy(joined[:whole].T), self._rate)

    def links(self, channels: Sequence[int]) -> np.ndarray:
        rows = [*channels, -1]
        return linked_channels(self._products[:, rows][:, :, rows]).numpy()


class TimeCodeFinder:
    """Tells `channels` of linear time code (LTC) from sound, by a tenth of a second in two."""

    def __init__(self, rate: int, channels: int) -> None:
        self._rate = rate
        self._code, self._all = np.zeros(channels), np.zeros(channels)

    def add(self, piece: np.ndarray) -> None:
        size = round(_PROBE_SECONDS * self._rate)
        for start in range(0, len(piece), 20 * size):
            for channel, probe in enumerate(piece[start : start + size].T):
                centred = probe - probe.sum() / len(probe)
                level = math.sqrt(centred @ centred / len(probe))
                self._all[channel] += level
                self._code[channel] += level * _is_code(centred, level, self._rate)

    @property
    def channels(self) -> list[int]:
        return np.flatnonzero(self._code > self._all / 2).tolist()


def _is_code(probe: np.ndarray, level: float, rate: int) -> bool:
    """It flips after every bit, and also in the middle of a one. No sound does just that."""
    # Analogue inputs make the flat tops droop towards zero, so only a clear swing counts.
    clear = np.flatnonzero(np.abs(probe) > 0.5 * level)
    is_high = probe[clear] > 0
    edges = clear[1:][is_high[1:] != is_high[:-1]]
    if len(edges) < _FEWEST_EDGES:
        return False
    before, after = probe[edges - 1], probe[edges]
    gaps = np.diff(edges - (after - np.copysign(0.5 * level, after)) / (after - before))
    whole = np.sort(gaps)[len(gaps) * 95 // 100]
    is_half = gaps < 0.72 * whole
    bit = gaps[~is_half].mean()
    if not _BITS_PER_SECOND[0] < rate / bit < _BITS_PER_SECOND[1]:
        return False
    on_time = np.abs(gaps - np.where(is_half, bit / 2, bit)) < max(0.15 * bit, 0.7)
    if on_time.mean() <= 0.95:
        return False
    halves = np.diff(np.flatnonzero(~is_half)) - 1
    halves = halves[halves > 0]
    return bool(len(halves) > 1 and (halves % 2 == 0).mean() > 0.9)
