"""Settling what an output keeps of a video, before any work is done."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import av

from ddsp_dereverb.errors import FileError, InputError, Message
from ddsp_dereverb.io import location
from ddsp_dereverb.io.containers import tracks
from ddsp_dereverb.io.containers.boxes import (
    Box,
    can_graft,
    descriptions,
    sample_kind,
    tracks_by_id,
)
from ddsp_dereverb.io.containers.decoder import Decoder
from ddsp_dereverb.io.containers.edits import edit_lists, index_of
from ddsp_dereverb.io.containers.matroska import has_ordered_chapters
from ddsp_dereverb.io.formats import REMUX_FORMATS, AudioInfo
from ddsp_dereverb.io.metadata import lacking
from ddsp_dereverb.io.remux.codings import PCM, coding_warnings, codings
from ddsp_dereverb.io.remux.cuts import needs_edit_list
from ddsp_dereverb.io.remux.muxing import Remux
from ddsp_dereverb.io.remux.trial import Trial

_SOUND_ONLY = (".m4a", ".m4b", ".mka")
# Seconds by which chapters can miss a film's end without cutting it.
_CHAPTER_SLACK = 0.1


def plan_remux(
    path: Path,
    decoder: Decoder | None,
    suffix: str,
    subtype: str | None,
    keep_location: bool = False,
) -> Remux:
    """Find by trial what the container of this suffix can hold, before any work is done."""
    if decoder is None or (suffix not in _SOUND_ONLY and not decoder.has_picture):
        cause = f"has nothing to copy into {suffix}"
        raise FileError(path, Message("nothing_to_copy", cause, "write .wav or .flac instead"))
    info = decoder.info
    stored = subtype.upper() if subtype else info.subtype if info.subtype in PCM else "PCM_24"
    plan = Remux(path, decoder.track, REMUX_FORMATS[suffix], stored, keep_location)
    with tracks.open_file(path) as source:
        index, trial = index_of(path, source), Trial(source)
        track, picture = source.streams.audio[decoder.track - 1], tracks.picture_of(source)
        plan, lost = _with_codec(plan, source, trial, info, bool(subtype)), []
        places = [] if keep_location else list(_places_in_tags(source))
        # The picture goes first, as some containers take no other stream without one.
        for stream in sorted(source.streams, key=lambda each: each is not picture):
            described = tracks_by_id(index).get(stream.id, Box(b"trak"))
            if stream is track or _is_rebuilt(stream, described):
                continue
            wider = replace(plan, copied=[*plan.copied, stream.index])
            if stream is picture and suffix in _SOUND_ONLY:
                lost.append("picture")
            elif _keeps_meaning(stream, described, plan) and trial.holds(wider):
                if keep_location or not (place := _place_in(path, stream, described)):
                    plan = wider
                    continue
                places.append(place)
                if stream.type == "video":
                    plan = replace(wider, blanked=[*plan.blanked, stream.index])
            elif stream is picture:
                other = ".mkv" if plan.muxer != "matroska" else "its sound alone"
                cause = f"its picture cannot be copied into {suffix}"
                remedy = f"keep its own suffix, or write {other}"
                raise FileError(path, Message("cannot_hold", cause, remedy))
            else:
                kind = sample_kind(described) if stream.type == "data" else ""
                lost.append("cover" if tracks.is_cover(stream) else f"{kind or stream.type} track")
        _check_cuts(plan, source, index, suffix)
        plan.warnings.extend(location.left_out(places))
        plan.warnings.extend([*lacking(suffix, lost), *coding_warnings(plan, track, info, suffix)])
    return plan


def _with_codec(
    plan: Remux, source: Any, trial: Trial, info: AudioInfo, must_be_pcm: bool
) -> Remux:
    picture = tracks.picture_of(source)
    companions = [picture.index] if picture and plan.muxer == "mxf" else []
    for coding in codings(plan, source.streams.audio[plan.track - 1], info, must_be_pcm):
        if trial.holds(replace(coding, copied=companions)):
            return coding
    sound = f"{plan.subtype} sound" if must_be_pcm else f"{info.channels} channel(s)"
    both = f"its picture with {sound}" if companions else f"this file with {sound}"
    cause = f"{plan.muxer} cannot hold {both}"
    raise InputError(Message("cannot_hold", cause, "write .mkv or .mov"))


def _places_in_tags(source: Any) -> Iterator[str]:
    holders = [each.metadata for each in (source, *source.streams)]
    for tags in (*holders, *(chapter["metadata"] for chapter in source.chapters())):
        yield from (f"{name} tag" for name in tags if location.cut(name, tags[name]) != tags[name])


def _place_in(path: Path, stream: Any, described: Box) -> str | None:
    """What to call the location in a stream's content, if it has one."""
    if stream.type == "audio":
        return None
    with tracks.open_file(path) as source:
        found = tracks.timed_packets(source, [source.streams[stream.index]])
        packets = (bytes(packet) for packet, _ in found if packet)
        if stream.type == "video":
            # A camcorder that notes its place can find the satellites late.
            first = next(packets, b"")
            frames = chain([first], packets if location.CAMCORDER_NOTES in first else ())
            tells = any(location.blank_frame(each) != each for each in frames)
            return "notes of a picture" if tells else None
        kind = (sample_kind(described) or stream.name) if stream.type == "data" else stream.type
        content = [stream.data] if kind == "attachment" else packets
        tells = location.track_tells(kind, chain([descriptions(described).body], content))
        return f"{kind or stream.type} track" if tells else None


def _is_rebuilt(stream: Any, described: Box) -> bool:
    """MP4 has its chapters and time code in tracks, which are made anew from their values."""
    if stream.type == "audio":
        return bool(stream.codec_context) and not tracks.is_usable(stream)  # announced, but empty
    kind = sample_kind(described) if stream.type == "data" else ""
    return kind == "tmcd" or (kind in ("text", "tx3g") and bool(stream.container.chapters()))


def _keeps_meaning(stream: Any, described: Box, plan: Remux) -> bool:
    """What the packets of a data track mean is known only to their own kind of container."""
    if stream.type != "data":
        return True
    return can_graft(described) if plan.is_mp4 else stream.container.format.name == plan.muxer


def _check_cuts(plan: Remux, source: Any, index: Box, suffix: str) -> None:
    """Refuse to show what the source hides."""
    lists = edit_lists(index, source)
    if not (lists and plan.is_mp4) and any(
        needs_edit_list(source.streams[at], lists.get(at)) for at in plan.copied
    ):
        cause = f"was trimmed or cut by an edit list, which {suffix} cannot hold"
        remedy = "write .mp4 or .mov, or export it anew"
        raise FileError(plan.source, Message("edit_list", cause, remedy))
    if source.format.name.startswith("matroska") and _chapters_skip(source):
        with plan.source.open("rb") as file:
            if has_ordered_chapters(file):
                cause = "was trimmed or cut by ordered chapters, which cannot be copied"
                raise FileError(plan.source, Message("edit_list", cause, "export it anew"))


def _chapters_skip(source: Any) -> bool:
    chapters = source.chapters()
    starts, ends = (
        [each[key] * each["time_base"] for each in chapters] for key in ("start", "end")
    )
    joints = zip([0, *ends], [*starts, (source.duration or 0) / av.time_base], strict=True)
    return bool(chapters) and any(abs(start - end) > _CHAPTER_SLACK for end, start in joints)
