"""Reading back what was written, as FFmpeg drops without a word what has no place.

A trial on a file's opening finds what a container holds, and the finished output what was lost.
"""

import io
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, BinaryIO

import av
import numpy as np

from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.containers import tracks
from ddsp_dereverb.io.containers.channels import speakers_of
from ddsp_dereverb.io.metadata import lacking, mislabelled
from ddsp_dereverb.io.remux.muxing import REFUSALS, Remux, Shifted, kept_tags, muxing

_PACKETS_EACH, _MOST_PACKETS, _SECONDS = 10, 500, 0.2
# By FFmpeg's names for what comes with a frame.
_PROPERTIES = {
    "SPHERICAL": "360-degree projection",
    "STEREO3D": "3D layout",
    "MASTERING_DISPLAY_METADATA": "HDR metadata",
    "CONTENT_LIGHT_LEVEL": "HDR metadata",
    "ICC_PROFILE": "colour profile",
}
_UNSPECIFIED_COLOUR = 2
_SHAPE_TOLERANCE = 0.005


class Trial:
    """A muxer can refuse as late as when it closes, or write what nothing can read."""

    def __init__(self, source: Any) -> None:
        self._source, self._picture = source, tracks.picture_of(source)
        self._opening = list(self._first_packets())
        # A trimmed film opens with frames from before its start, which the trial would hide too.
        hidden = (each for each in self._opening if each.is_discard and each.pts is not None)
        times = (float(x.pts * x.time_base) for x in hidden if x.stream.type == "video")
        self._start = min([(source.start_time or 0) / av.time_base, *times])
        opening = (packet for packet in self._opening if packet.stream is self._picture)
        self._is_visible = bool(self._picture and tracks.first_frame(self._picture, opening))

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
        return bool(picture and tracks.first_frame(picture, written.demux(picture)))


def losses(file: BinaryIO, plan: Remux) -> list[Message]:
    """Warnings about the finished output in `file`."""
    file.flush()
    file.seek(0)
    with tracks.open_file(plan.source) as source, tracks.open_media(file) as written:
        lost = ["chapters"] * (len(written.chapters()) < len(source.chapters()))
        if (picture := tracks.picture_of(source)) and picture.index in plan.copied:
            if tracks.time_code_of(source) not in (None, tracks.time_code_of(written)):
                lost.append("time code")
            lost += _of_picture(picture, tracks.picture_of(written))
        before, after = _labels(source, written, plan)
        lost += ["channel layout"] * bool(before and before != after)
        kept = {name.lower() for holder in (written, *written.streams) for name in holder.metadata}
        wanted = kept_tags(source.metadata, plan)
        if names := [name for name in wanted if name.lower() not in {*kept, "timecode"}]:
            lost.append(f"tags ({', '.join(names)})")
    return lacking(plan.muxer, lost) + [mislabelled(plan.muxer)] * bool(after and not before)


def _labels(source: Any, written: Any, plan: Remux) -> tuple[list[str], list[str]]:
    """Those of the track that was replaced, and of the new one."""
    track = source.streams.audio[plan.track - 1]
    place = sum(each.index in plan.copied for each in source.streams.audio[: plan.track - 1])
    if track.channels <= 2 or not (new := written.streams.audio[place : place + 1]):
        return [], []
    return _speakers(track), _speakers(new[0])


def _speakers(track: Any) -> list[str]:
    """Formats differ on whether the surround pair is at the side or at the back."""
    names = speakers_of(track.layout) if track.codec_context else []
    return [{"SL": "BL", "SR": "BR"}.get(name, name) for name in names]


def _of_picture(original: Any, copy: Any) -> Iterator[str]:
    if copy is None:
        yield "picture"
        return
    ratio = (copy.sample_aspect_ratio or 1) / (original.sample_aspect_ratio or 1)
    if abs(ratio - 1) > _SHAPE_TOLERANCE:
        yield "aspect ratio"
    before, after = _look(original), _look(copy)
    yield from (name for name, value in before.items() if after.get(name) != value)


def _look(picture: Any) -> dict[str, object]:
    """What is stated about how to show the first frame."""
    look: dict[str, object] = {}
    if (frame := tracks.first_frame(picture, picture.container.demux(picture))) is None:
        return look
    if (frame.color_primaries, frame.color_trc) != (_UNSPECIFIED_COLOUR, _UNSPECIFIED_COLOUR):
        look["colour space"] = frame.color_primaries, frame.color_trc
    for kind, content in frame.side_data.items():
        if kind.name in _PROPERTIES:
            look[_PROPERTIES[kind.name]] = True
        elif kind.name == "DISPLAYMATRIX":
            turn = np.sign(np.frombuffer(content, np.int32)[[0, 1, 3, 4]] / 2**16).tolist()
            look |= {"rotation": turn} if turn != [1, 0, 0, 1] else {}
    return look
