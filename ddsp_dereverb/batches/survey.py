"""The first pass over a file: its levels, which channels to process, and which share a gain."""

import numpy as np
import torch

from ddsp_dereverb.acoustics.kinds import NOT_SPEECH, Kind, identify_sound, wrong_kind
from ddsp_dereverb.batches.meters import LinkMeter
from ddsp_dereverb.batches.options import BatchOptions
from ddsp_dereverb.batches.time_code import TimeCodeFinder
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.io.containers.channels import ChannelLayout
from ddsp_dereverb.io.formats import FLOAT_BITS, AudioInfo
from ddsp_dereverb.io.reader import peak

# A longer file is hardly a measurement that was given by mistake, and is not listened to.
LONGEST_MEASUREMENT_SECONDS = 40


class Survey:
    """Channels are counted from 0 here, and from 1 for the user."""

    def __init__(self, info: AudioInfo, options: BatchOptions) -> None:
        asked = options.channels or range(1, info.channels + 1)
        if max(asked) > info.channels:
            problem = f"has {info.channels} channel(s), so no channel {max(asked)}"
            raise InputError(Message("no_such_channel", problem, "change `channels`"))
        self._asked, self._link = sorted({number - 1 for number in asked}), options.link
        self.frames, self.peaks = 0, np.zeros(info.channels)
        self._links = LinkMeter(info.rate, info.channels)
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
        if self._link is None:
            self._links.add(piece)

    @property
    def channels(self) -> list[int]:
        """Those to process."""
        return [at for at in self._asked if at not in self._time_code.channels]

    def links(self, layout: ChannelLayout) -> np.ndarray:
        """`(channel, channel)`: 1 where two of `channels` share a gain."""
        count = len(self.channels)
        if self._link or (self._link is None and layout.ambisonic):
            return np.ones((count, count))
        return self._links.links(self.channels) if self._link is None else np.eye(count)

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
