"""Finding out what a container holds by writing the opening of a file and reading it back."""

import io
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import av
import numpy as np

from ddsp_dereverb.io.containers import tracks
from ddsp_dereverb.io.remux.muxing import REFUSALS, Remux, Shifted, muxing

_PACKETS_EACH, _MOST_PACKETS, _SECONDS = 10, 500, 0.2


class Trial:
    """A muxer can refuse as late as when it closes, or write what nothing can read."""

    def __init__(self, source: Any) -> None:
        self._source, self._picture = source, tracks.picture_of(source)
        self._opening = list(self._first_packets())
        # A trimmed film opens with frames from before its start, which the trial would hide too.
        hidden = (each for each in self._opening if each.is_discard and each.pts is not None)
        times = (float(x.pts * x.time_base) for x in hidden if x.stream.type == "video")
        self._start = min([(source.start_time or 0) / av.time_base, *times])
        self._is_visible = bool(self._picture) and _decodes(
            self._picture, (packet for packet, _ in self._packets([self._picture.index]))
        )

    def _first_packets(self) -> Iterator[Any]:
        streams, seen = list(self._source.streams), Counter[int]()
        steady = [each for each in streams if each.type == "audio" or each is self._picture]
        for packet, _ in islice(tracks.timed_packets(self._source, streams), _MOST_PACKETS):
            if packet is not None and seen[packet.stream_index] < _PACKETS_EACH:
                seen[packet.stream_index] += 1
                yield packet
            if all(seen[each.index] == _PACKETS_EACH for each in steady):
                return

    def _packets(self, streams: list[int]) -> Iterator[Shifted]:
        """Copies, since writing changes them."""
        for packet in self._opening:
            if packet.stream_index in streams:
                copy: Any = av.Packet(packet.size)
                copy.update(packet)
                for name in ("stream", "time_base", "pts", "dts", "duration", "is_keyframe"):
                    setattr(copy, name, getattr(packet, name))
                yield copy, -self._start

    def holds(self, plan: Remux) -> bool:
        file = io.BytesIO()
        with suppress(*REFUSALS):
            channels = av.AudioLayout(plan.layout).nb_channels
            with muxing(file, plan, self._source, self._packets(plan.copied), plan.rate) as write:
                write(np.zeros((round(_SECONDS * plan.rate), channels)))
            file.seek(0)
            with tracks.open_media(file, "mpeg" if plan.muxer == "vob" else plan.muxer) as written:
                return self._has_streams(written, plan) and self._has_picture(written, plan)
        return False

    def _has_streams(self, written: Any, plan: Remux) -> bool:
        """A broadcast stream takes any codec, but as data that no player knows."""
        begun = {packet.stream_index for packet in self._opening}
        copied = [self._source.streams[at] for at in plan.copied]
        due = Counter(["audio", *(each.type for each in copied if each.index in begun)])
        found = Counter(each.type for each in written.streams)
        data = sum(each.type == "data" for each in copied)
        return due <= found and (plan.muxer != "mpegts" or found["data"] <= data)

    def _has_picture(self, written: Any, plan: Remux) -> bool:
        if not self._is_visible or self._picture.index not in plan.copied:
            return True
        picture = tracks.picture_of(written)
        return bool(picture) and _decodes(picture, written.demux(picture))


def _decodes(picture: Any, packets: Iterable[Any]) -> bool:
    return tracks.first_frame(picture, packets) is not None
