"""Settling what an output keeps of a video, before any work is done."""

import io
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, pairwise, product
from pathlib import Path
from typing import Any

import av
import numpy as np

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io import location
from ddsp_dereverb.io.containers import mp4, tracks
from ddsp_dereverb.io.containers.decoder import Decoder
from ddsp_dereverb.io.containers.matroska import has_ordered_chapters
from ddsp_dereverb.io.containers.mp4 import Box
from ddsp_dereverb.io.formats import AudioInfo, resampling, speakers_of
from ddsp_dereverb.io.metadata import lacking
from ddsp_dereverb.io.remux.muxing import REFUSALS, Remux, muxing
from ddsp_dereverb.io.writer import BIT_RATES

_SOUND_ONLY = (".m4a", ".m4b", ".mka")
# Seconds by which chapters can miss a film's end without cutting it.
_CHAPTER_SLACK = 0.1

_PCM = {"PCM_16": "pcm_s16le", "PCM_24": "pcm_s24le", "PCM_32": "pcm_s32le", "FLOAT": "pcm_f32le"}
# By FFmpeg's name for a container: the codecs that players expect in it, the usual one first.
_CODECS = {
    "mp4": ("aac", "ac3", "eac3", "libopus", "alac", "flac", "pcm"),
    "mov": ("aac", "ac3", "eac3", "alac", "pcm"),
    "3gp": ("aac",),
    "matroska": ("flac", "aac", "ac3", "eac3", "libopus", "alac", "pcm"),
    "webm": ("libopus",),
    "ogg": ("libopus", "flac"),
    "avi": ("pcm",),
    "mxf": ("pcm",),
    "mpegts": ("aac", "ac3", "eac3", "mp2"),
    "vob": ("mp2", "ac3"),
    "asf": ("wmav2", "pcm"),
    "flv": ("aac",),
}
_ENCODER_OF = {"opus": "libopus", "mp2float": "mp2"}
_WITHOUT_SUBWOOFER = {3: "3.0", 6: "6.0", 7: "7.0", 8: "octagonal", 16: "hexadecagonal"}

_PACKETS_EACH, _MOST_PACKETS, _SECONDS = 10, 500, 0.2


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
        raise FileError(path, "nothing_to_copy", cause, "write .wav or .flac instead")
    info = decoder.info
    stored = subtype.upper() if subtype else info.subtype if info.subtype in _PCM else "PCM_24"
    plan = Remux(path, decoder.track, suffix, stored, keep_location)
    with tracks.open_file(path) as source:
        index, trial = mp4.index_of(path, source), _Trial(source)
        track, picture = source.streams.audio[decoder.track - 1], tracks.picture_of(source)
        plan, lost = trial.coded(plan, info, must_be_pcm=bool(subtype)), []
        places = [] if keep_location else list(_places_in_tags(source))
        # The picture goes first, as some containers take no other stream without one.
        for stream in sorted(source.streams, key=lambda each: each is not picture):
            described = mp4.tracks_by_id(index).get(stream.id, Box(b"trak"))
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
                raise FileError(path, "cannot_hold", cause, remedy)
            else:
                kind = mp4.sample_kind(described) if stream.type == "data" else ""
                lost.append("cover" if tracks.is_cover(stream) else f"{kind or stream.type} track")
        _check_cuts(plan, source, index)
        said = _coding_warnings(plan, track, info)
        return replace(plan, warnings=[*location.left_out(places), *lacking(suffix, lost), *said])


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
        packets = (bytes(packet) for packet, _ in found)
        if stream.type == "video":
            # A camcorder that notes its place can find the satellites late.
            first = next(packets, b"")
            frames = chain([first], packets if location.CAMCORDER_NOTES in first else ())
            tells = any(location.blank_frame(each) != each for each in frames)
            return "notes of a picture" if tells else None
        kind = (mp4.sample_kind(described) or stream.name) if stream.type == "data" else stream.type
        content = [stream.data] if kind == "attachment" else packets
        tells = location.track_tells(kind, chain([mp4.descriptions(described).body], content))
        return f"{kind or stream.type} track" if tells else None


def _is_rebuilt(stream: Any, described: Box) -> bool:
    """MP4 has its chapters and time code in tracks, which are made anew from their values."""
    if stream.type == "audio":
        return bool(stream.codec_context) and not tracks.is_usable(stream)  # announced, but empty
    kind = mp4.sample_kind(described) if stream.type == "data" else ""
    return kind == "tmcd" or (kind in ("text", "tx3g") and bool(stream.container.chapters()))


def _keeps_meaning(stream: Any, described: Box, plan: Remux) -> bool:
    """What the packets of a data track mean is known only to their own kind of container."""
    if stream.type == "subtitle" and plan.muxer == "vob":  # which calls any of them a DVD's
        return bool(stream.name == "dvdsub")
    if stream.type != "data":
        return True
    return mp4.can_graft(described) if plan.is_mp4 else stream.container.format.name == plan.muxer


def _check_cuts(plan: Remux, source: Any, index: Box) -> None:
    """Refuse to show what the source hides."""
    lists = mp4.edit_lists(index, source)
    needs = (_needs_edit_list(source.streams[at], lists.get(at)) for at in plan.copied)
    if not (lists and plan.is_mp4) and any(needs):
        cause = f"was trimmed or cut by an edit list, which {plan.suffix} cannot hold"
        raise FileError(plan.source, "edit_list", cause, "write .mp4 or .mov, or export it anew")
    if source.format.name.startswith("matroska") and _chapters_skip(source):
        with plan.source.open("rb") as file:
            if has_ordered_chapters(file):
                cause = "was trimmed or cut by ordered chapters, which cannot be copied"
                raise FileError(plan.source, "edit_list", cause, "export it anew")


def _needs_edit_list(stream: Any, edits: mp4.EditList | None) -> bool:
    """Whether leaving out the hidden packets would not do, as frames are built on them."""
    if edits and edits.is_cut and not edits.is_indexed:
        return True
    reorders = stream.type == "video" and stream.codec_context and stream.codec_context.has_b_frames
    return stream.type == "video" and any(
        before.is_discard and not entry.is_discard and (reorders or not entry.is_keyframe)
        for before, entry in pairwise(stream.index_entries)
    )


def _chapters_skip(source: Any) -> bool:
    bounds = [one[key] * one["time_base"] for one in source.chapters() for key in ("start", "end")]
    times = [0, *bounds, (source.duration or 0) / av.time_base]
    joints = zip(times[::2], times[1::2], strict=True)
    return bool(bounds) and any(abs(start - end) > _CHAPTER_SLACK for end, start in joints)


def _codings(plan: Remux, track: Any, info: AudioInfo, must_be_pcm: bool) -> Iterator[Remux]:
    """The source's own codec if possible. Otherwise, lossless sound stays so where it can."""
    offered = _CODECS[plan.muxer]
    own = _ENCODER_OF.get(track.codec_context.name, track.codec_context.name)
    wanted = [own, "pcm", "flac", "alac", *offered] if _is_lossless(track) else [own, *offered]
    if must_be_pcm:
        wanted = ["pcm"] if plan.subtype in _PCM else []
    names = [name for name in wanted if name in offered]
    for rate, name in dict.fromkeys(product((info.rate, 48_000), names)):
        narrowed = name != "pcm" and plan.subtype != "PCM_16"
        codec = _PCM[plan.subtype] if name == "pcm" else name
        subtype = "PCM_24" if narrowed or name in BIT_RATES else plan.subtype
        for layout in _layouts(track, info.channels):
            yield replace(plan, codec=codec, subtype=subtype, rate=rate, layout=layout)


def _layouts(track: Any, channels: int) -> list[str]:
    """Where its own labels do not fit, no labels are best, and a subwoofer's is worst."""
    own = [track.layout.name, track.layout.name.removesuffix("(side)")]
    own *= track.channels == channels
    if channels <= 2:
        return [*own[:1], f"{channels}c"]
    harmless = _WITHOUT_SUBWOOFER.get(channels, f"{channels}c")
    # MP4 insists on labels for PCM, of which there are sets for few counts. They are removed later.
    others = [f"{channels} channels", harmless, f"{channels}c", "+".join(["FC"] * channels)]
    return list(dict.fromkeys(own + others))


def _is_lossless(track: Any) -> bool:
    return bool(track.codec_context.codec.lossless and not track.codec_context.codec.lossy)


def _coding_warnings(plan: Remux, track: Any, info: AudioInfo) -> Iterator[Message]:
    yield from resampling(info.rate, plan.rate, plan.suffix)
    speakers = speakers_of(av.AudioLayout(plan.layout))
    was_bass = "LFE" in speakers_of(track.layout) and not _is_lossless(track)
    if "LFE" in speakers and plan.is_lossy and plan.codec != "libopus" and not was_bass:
        channel, codec = speakers.index("LFE") + 1, plan.codec.upper()
        cause = f"channel {channel} keeps only its bass, as {codec} takes it for a subwoofer's"
        yield Message("bass_only", cause, "if it is a microphone, write .mkv or .mov")


class _Trial:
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
            if seen[packet.stream_index] < _PACKETS_EACH:
                seen[packet.stream_index] += 1
                yield packet
            if all(seen[each.index] == _PACKETS_EACH for each in steady):
                return

    def _packets(self, streams: list[int]) -> Iterator[tracks.Timed]:
        """Copies, since writing changes them."""
        for packet in self._opening:
            if packet.stream_index in streams:
                copy: Any = av.Packet(packet.size)
                copy.update(packet)
                for name in ("stream", "time_base", "pts", "dts", "duration", "is_keyframe"):
                    setattr(copy, name, getattr(packet, name))
                yield copy, -self._start

    def coded(self, plan: Remux, info: AudioInfo, must_be_pcm: bool) -> Remux:
        """The plan with the best coding of the new sound that holds."""
        companions = [self._picture.index] if self._picture and plan.muxer == "mxf" else []
        track = self._source.streams.audio[plan.track - 1]
        for coding in _codings(plan, track, info, must_be_pcm):
            if self.holds(replace(coding, copied=companions)):
                return coding
        sound = f"{plan.subtype} sound" if must_be_pcm else f"{info.channels} channel(s)"
        what = "its picture" if companions else "this file"
        cause = f"{plan.suffix} cannot hold {what} with {sound}"
        raise FileError(plan.source, "cannot_hold", cause, "write .mkv or .mov")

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
