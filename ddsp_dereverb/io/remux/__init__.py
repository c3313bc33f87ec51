"""Writing a video or an M4A back: one sound track is replaced, and all else is copied."""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np

from ddsp_dereverb.errors import FileError, InputError, Message
from ddsp_dereverb.io.containers import boxes, tracks
from ddsp_dereverb.io.containers.decoder import CONTAINER_FIELDS, Decoder
from ddsp_dereverb.io.containers.edits import edit_lists, index_of
from ddsp_dereverb.io.formats import REMUX_FORMATS, AudioInfo
from ddsp_dereverb.io.metadata import SIGNATURE
from ddsp_dereverb.io.remux.cuts import Cuts, is_cut, is_hidden, needs_edit_list
from ddsp_dereverb.io.writer import Write, on_grid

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
# Bits a second for each channel, and the most in all: enough that a second coding is not heard.
_BIT_RATES = {
    **{"aac": (128_000, 10**7), "libopus": (96_000, 10**7), "wmav2": (128_000, 320_000)},
    **{"ac3": (192_000, 640_000), "eac3": (192_000, 1_024_000), "mp2": (192_000, 384_000)},
}
_INTERLEAVE_SECONDS = 0.25
_MP4_FAMILY = ("mp4", "mov", "3gp")
_REFUSALS = (av.FFmpegError, ValueError)


@dataclass(frozen=True)
class Remux:
    """How `source` is written back. `copied` are the indices of the streams that stay as they are.

    The new sound is rounded to `subtype`, and coded by `codec` at `rate` in FFmpeg's `layout`.
    """

    source: Path
    track: int
    muxer: str
    subtype: str
    codec: str = ""
    rate: int = 0
    layout: str = ""
    copied: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_lossy(self) -> bool:
        return self.codec in _BIT_RATES


def plan_remux(path: Path, decoder: Decoder | None, suffix: str, subtype: str | None) -> Remux:
    """Find by trial what the container of this suffix can hold, before any work is done."""
    if decoder is None or (suffix not in (".m4a", ".m4b", ".mka") and not decoder.has_picture):
        raise FileError(path, f"has nothing to copy into {suffix}; write .wav or .flac instead")
    info, muxer = decoder.info, REMUX_FORMATS[suffix]
    stored = subtype.upper() if subtype else info.subtype if info.subtype in _PCM else "PCM_24"
    with tracks.open_file(path) as source:
        track = source.streams.audio[decoder.track - 1]
        plan = _with_codec(Remux(path, decoder.track, muxer, stored), source, info, bool(subtype))
        picture, lost = tracks.picture_of(source), []
        # The picture goes first, as some containers take no other stream without one.
        for stream in sorted(source.streams, key=lambda each: each is not picture):
            if stream is track or _is_rebuilt(stream, source):
                continue
            if stream is picture and suffix in (".m4a", ".m4b", ".mka"):
                lost.append("picture")
            elif _holds(trial := replace(plan, copied=[*plan.copied, stream.index]), source):
                plan = trial
            elif stream is picture:
                other = ".mkv" if muxer != "matroska" else "its sound alone"
                problem = f"its picture cannot be copied into {suffix}"
                raise FileError(path, f"{problem}; keep its own suffix, or write {other}")
            else:
                lost.append("cover" if tracks.is_cover(stream) else f"{stream.type} track")
        lists = edit_lists(index_of(path, source), source)
        if not (lists and muxer in _MP4_FAMILY) and any(
            needs_edit_list(source.streams[at], lists.get(at)) for at in plan.copied
        ):
            problem = f"was trimmed or cut by an edit list, which {suffix} cannot hold"
            remedy = "write .mp4 or .mov, or export it anew"
            raise FileError(path, Message("edit_list", problem, remedy))
    if lost:
        plan.warnings.append(f"the {suffix} output lacks the input's {', '.join(lost)}")
    if plan.rate != info.rate:
        plan.warnings.append(f"its sound is written at {plan.rate} Hz, as {suffix} requires")
    return plan


def _with_codec(plan: Remux, source: Any, info: AudioInfo, must_be_pcm: bool) -> Remux:
    """The source's own codec if possible. Otherwise, lossless sound stays so where it can."""
    track, offered = source.streams.audio[plan.track - 1], _CODECS[plan.muxer]
    own = _ENCODER_OF.get(track.codec_context.name, track.codec_context.name)
    wanted = [own, *offered]
    if track.codec_context.codec.lossless and not track.codec_context.codec.lossy:
        wanted = [own, "pcm", "flac", "alac", *offered]
    names = [name for name in (["pcm"] if must_be_pcm else wanted) if name in offered]
    if must_be_pcm and plan.subtype not in _PCM:
        names = []
    layouts = [f"{info.channels}c"]
    if track.channels == info.channels:
        layouts.insert(0, track.layout.name)
    picture = tracks.picture_of(source)
    companions = [picture.index] if picture and plan.muxer == "mxf" else []
    for rate, name, layout in product((info.rate, 48_000), names, layouts):
        narrowed = name != "pcm" and plan.subtype != "PCM_16"
        trial = replace(
            plan,
            codec=_PCM[plan.subtype] if name == "pcm" else name,
            subtype="PCM_24" if narrowed or name in _BIT_RATES else plan.subtype,
            rate=rate,
            layout=layout,
        )
        if _holds(replace(trial, copied=companions), source):
            return trial
    sound = f"{plan.subtype} sound" if must_be_pcm else f"{info.channels} channels"
    raise InputError(f"{plan.muxer} cannot hold this file with {sound}; write .mkv or .mov")


def _is_rebuilt(stream: Any, source: Any) -> bool:
    """MP4 has its chapters and time code in tracks, which are made anew from their values."""
    if stream.type == "audio":
        return bool(stream.codec_context) and not tracks.is_usable(stream)  # announced, but empty
    if stream.type != "data" or not source.format.name.startswith("mov"):
        return False
    return "timecode" in stream.metadata or (stream.name == "bin_data" and bool(source.chapters()))


def _holds(plan: Remux, source: Any) -> bool:
    with suppress(*_REFUSALS), _opened(io.BytesIO(), plan, source) as output:
        _add_streams(output, plan, source)
        output.start_encoding()
        return True
    return False


@contextmanager
def _opened(file: BinaryIO, plan: Remux, source: Any, **options: str) -> Iterator[Any]:
    # A phone's place and model are under Apple's keys, which a cover cannot be stored beside.
    has_keys = any(name.startswith("com.") for name in source.metadata)
    keeps_keys = has_keys and not any(map(tracks.is_cover, source.streams))
    options["strict"] = "unofficial"  # or Dolby Vision and spherical video lose their boxes
    if keeps_keys and plan.muxer in _MP4_FAMILY:
        options["movflags"] = "use_metadata_tags"
    if plan.muxer == "mpegts" and plan.source.suffix.lower() in (".mts", ".m2ts"):
        options["mpegts_m2ts_mode"] = str(int(plan.codec in ("ac3", "eac3")))
    output = av.open(file, "w", plan.muxer, container_options=options)
    try:
        yield output
    except BaseException:
        with suppress(*_REFUSALS, OSError):
            output.close()
        raise
    with suppress(*(_REFUSALS if isinstance(file, io.BytesIO) else ())):  # a trial has no packets
        output.close()


def _add_streams(output: Any, plan: Remux, source: Any) -> tuple[Any, dict[int, Any]]:
    """The new sound track, and the copies by the index of their originals."""
    track, added = source.streams.audio[plan.track - 1], {}
    for stream in source.streams:
        if stream is track:
            new = _add_sound(output, plan)
        elif stream.index in plan.copied:
            new = output.add_stream_from_template(stream, opaque=True)
            if stream.type == "video":
                _match_picture(new, stream, plan, source)
        else:
            continue
        # Matroska's statistics describe the old packets.
        stale = ("DURATION", "BPS", "NUMBER_OF_", "_STATISTICS", "ENCODER") * (stream is track)
        new.metadata.update({k: v for k, v in stream.metadata.items() if not k.startswith(stale)})
        new.disposition = stream.disposition
        added[stream.index] = new
        if plan.muxer in _MP4_FAMILY:
            new.id = len(added)
    return added.pop(track.index), added


def _add_sound(output: Any, plan: Remux) -> Any:
    sound = output.add_stream(plan.codec, plan.rate, layout=plan.layout)
    if plan.is_lossy:
        each, most = _BIT_RATES[plan.codec]
        sound.bit_rate = min(each * sound.channels // (1 if plan.rate >= 32_000 else 3), most)
        if plan.codec == "aac":  # the slow search pays only at low bit rates
            sound.codec_context.options = {"aac_coder": "fast"}
    elif plan.codec in ("flac", "alac"):
        bits = "s16" if plan.subtype == "PCM_16" else "s32"
        sound.format = bits + "p" * (plan.codec == "alac")
    return sound


def _match_picture(new: Any, stream: Any, plan: Remux, source: Any) -> None:
    family = "mov" if plan.muxer in _MP4_FAMILY else plan.muxer
    # Apple's players refuse HEVC under the tag that FFmpeg would choose.
    if family in ("mov", "avi", "asf") and source.format.name.startswith(family):
        with suppress(ValueError):
            if stream.codec_tag.isprintable():
                new.codec_context.codec_tag = stream.codec_tag
    if frame_rate := stream.average_rate or stream.guessed_rate:
        new.codec_context.framerate = frame_rate
        if plan.muxer in ("avi", "mxf"):  # they count frames
            new.time_base = 1 / frame_rate


@contextmanager
def remuxer(
    file: BinaryIO, plan: Remux, rate: int, origin: float, warn: Callable[[str], None]
) -> Iterator[Write]:
    """Like `encoder`. The first sample belongs at `origin` on the source's clock."""
    with tracks.open_file(plan.source) as source, ExitStack() as resources:
        index, options = index_of(plan.source, source), {}
        cuts, copied = Cuts(source, index), [source.streams[at] for at in plan.copied]
        keeps_edits = plan.muxer in _MP4_FAMILY and any(
            is_cut(each, cuts.lists[each.index]) for each in copied if each.index in cuts.lists
        )
        if keeps_edits:
            unedited = resources.enter_context(tracks.open_unedited(plan.source))
            stored = tracks.timed_packets(unedited, [unedited.streams[at] for at in plan.copied])
            packets = ((packet, origin) for packet in cuts.needed(stored))
            scale = index.at(b"mvhd").after_dates() or 1
            options["movie_timescale"] = str(scale * -(-1000 // scale))
            options["use_stream_ids_as_track_ids"] = "1"
        else:
            timed = tracks.timed_packets(source, copied)
            packets = (item for item in timed if item[0] and not is_hidden(item[0]))
        tags = {k: v for k, v in source.metadata.items() if k.lower() not in CONTAINER_FIELDS}
        chapters = [_moved(chapter, origin) for chapter in source.chapters()]
        try:
            with _opened(file, plan, source, **options) as output:
                output.metadata.update(tags)
                if plan.muxer not in _MP4_FAMILY:
                    output.metadata.setdefault("encoded_by", SIGNATURE[:-1].decode())
                output.set_chapters(chapters)
                sound, copies = _add_streams(output, plan, source)
                ids = {at: copy.id for at, copy in copies.items()}
                copier = _Copier(packets, output, copies, origin)
                position, step = 0, round(_INTERLEAVE_SECONDS * rate)

                def write(samples: np.ndarray) -> None:
                    nonlocal position
                    for start in range(0, len(samples), step):
                        piece = on_grid(samples[start : start + step], plan.subtype)
                        frame = _frame(piece, sound.layout, rate, position)
                        position += len(piece)
                        copier.copy_until(position / rate)
                        output.mux(sound.encode(frame))

                yield write
                output.mux(sound.encode(None))
                copier.copy_until(np.inf)
        except av.FFmpegError as error:
            if isinstance(error, OSError):
                raise
            problem = f"cannot be copied into {plan.muxer} ({error.strerror})"
            raise FileError(plan.source, f"{problem}; write .mkv, or its sound alone") from error
        if keeps_edits:
            written = boxes.read_index(file)
            cuts.restore(written, ids, origin)
            boxes.replace_index(file, written)
    if plan.muxer in _MP4_FAMILY:
        file.seek(0, io.SEEK_END)
        file.write((8 + len(SIGNATURE)).to_bytes(4) + b"free" + SIGNATURE)
    if lost := _missing(file, tags, len(chapters)):
        warn(f"the {plan.muxer} output lacks the input's {', '.join(lost)}")


def _moved(chapter: Any, origin: float) -> Any:
    ticks = round(origin / chapter["time_base"])
    return chapter | {key: max(chapter[key] - ticks, 0) for key in ("start", "end")}


def _frame(samples: np.ndarray, layout: Any, rate: int, position: int) -> Any:
    frame: Any = av.AudioFrame("dbl", layout, len(samples))
    np.frombuffer(frame.planes[0], np.float64, samples.size)[:] = samples.ravel()
    frame.rate, frame.pts, frame.time_base = rate, position, Fraction(1, rate)
    return frame


class _Copier:
    """Copies packets as far as the new sound has come, so that none pile up in memory."""

    def __init__(
        self, packets: Iterator[Any], output: Any, copies: dict[int, Any], origin: float
    ) -> None:
        self._output, self._copies, self._origin = output, copies, origin
        self._packets = packets
        self._last: dict[int, int] = {}
        self._reached = -np.inf if copies else np.inf

    def copy_until(self, seconds: float) -> None:
        while self._reached < seconds and (item := next(self._packets, None)):
            packet, offset = item
            index, shift = packet.stream_index, round((offset - self._origin) / packet.time_base)
            if packet.pts is not None:
                packet.pts += shift
            if packet.dts is not None:
                # Containers refuse stamps that do not rise, which damaged captures have.
                packet.dts = max(packet.dts + shift, self._last.get(index, -(2**62)) + 1)
                packet.pts = packet.dts if packet.pts is None else max(packet.pts, packet.dts)
                self._last[index] = packet.dts
                if packet.stream.type in ("audio", "video"):
                    self._reached = float(packet.dts * packet.time_base)
            packet.stream = self._copies[index]
            self._output.mux(packet)


def _missing(file: BinaryIO, tags: dict[str, str], chapters: int) -> list[str]:
    """FFmpeg drops without a word what a container has no place for."""
    file.flush()
    file.seek(0)
    with tracks.open_media(file) as written:
        holders = [written, *written.streams]
        kept = {name.lower() for holder in holders for name in holder.metadata}
        lost = ["chapters"] * (len(written.chapters()) < chapters)
        names = [name for name in tags if name.lower() not in kept]
        return lost + [f"tags ({', '.join(names)})"] * bool(names)
