"""Comparing an output with its source, as FFmpeg drops without a word what has no place."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.containers import tracks
from ddsp_dereverb.io.containers.channels import speakers_of
from ddsp_dereverb.io.metadata import lacking, mislabelled
from ddsp_dereverb.io.remux.muxing import Remux, kept_tags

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
