"""Putting the new sound and the copied packets into a container, in a trial and in earnest."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fractions import Fraction
from math import floor
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np
from av.bitstream import BitStreamFilterContext

from ddsp_dereverb.io.containers import tracks
from ddsp_dereverb.io.containers.matroska import ROOM_FOR_SHAPE
from ddsp_dereverb.io.containers.tags import carried
from ddsp_dereverb.io.formats import REMUX_FORMATS
from ddsp_dereverb.io.location import blank_frame, without_location
from ddsp_dereverb.io.marks import PADDING_HEADS, mark
from ddsp_dereverb.io.writer import BIT_RATES, SoundTrack, Write, on_grid

REFUSALS = (av.FFmpegError, ValueError)
_INTERLEAVE_SECONDS = 0.25
_MARK_TAGS = {"mpegts": "service_provider", "mxf": "product_name"}


@dataclass(frozen=True)
class Remux:
    """How `source` is written back. `copied` are the indices of the streams that stay as they are.

    The new sound is rounded to `subtype`, and coded by `codec` at `rate` in FFmpeg's `layout`.
    The pictures of the streams in `blanked` lose what they say of their location.
    """

    source: Path
    track: int
    suffix: str
    subtype: str
    keep_location: bool
    codec: str = ""
    rate: int = 0
    layout: str = ""
    copied: list[int] = field(default_factory=list)
    blanked: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def muxer(self) -> str:
        return REMUX_FORMATS[self.suffix]

    @property
    def is_lossy(self) -> bool:
        return self.codec in BIT_RATES

    @property
    def is_mp4(self) -> bool:
        """Whether it is of the family that has boxes and edit lists."""
        return self.muxer in ("mp4", "mov", "3gp")


@contextmanager
def muxing(
    file: BinaryIO,
    plan: Remux,
    source: Any,
    packets: Iterator[tracks.Timed],
    rate: int,
    origin: float = 0.0,
    record: str = "",
    **options: str,
) -> Iterator[Write]:
    """Yields a function for sound at `rate`. Chapters are moved so that `origin` is time zero."""
    with _opened(file, plan, source, options) as output:
        output.metadata.update(kept_tags(source.metadata, plan))
        if plan.muxer not in PADDING_HEADS:
            output.metadata[_MARK_TAGS.get(plan.muxer, "made_by")] = mark(record).decode()
        for chapter in (chapters := source.chapters()):
            ticks = round(origin / chapter["time_base"])
            chapter |= {key: max(chapter[key] - ticks, 0) for key in ("start", "end")}
            chapter["metadata"] = kept_tags(chapter["metadata"], plan)
        output.set_chapters(chapters)
        sound, copies = _add_streams(output, plan, source)
        output.start_encoding()
        reached, step = -np.inf, round(_INTERLEAVE_SECONDS * rate)

        def copy_until(seconds: float) -> None:
            """No further than the new sound has come, so that no packets pile up in memory."""
            nonlocal reached
            while reached < seconds and (item := next(packets, None)):
                packet, shift = item
                if packet.dts is not None and packet.stream.type in ("audio", "video"):
                    reached = packet.dts * float(packet.time_base) + shift
                output.mux(copies[packet.stream_index].of(packet, shift))

        def write(samples: np.ndarray) -> None:
            for start in range(0, len(samples), step):
                piece = on_grid(samples[start : start + step], plan.subtype)
                copy_until((sound.position + len(piece)) / rate)
                sound.write(piece, rate)

        yield write
        # MXF ends with its shortest track, so the sound has to outlast the picture.
        while plan.muxer == "mxf" and sound.position / rate < reached + _INTERLEAVE_SECONDS:
            write(np.zeros((step, sound.stream.layout.nb_channels)))
        output.mux(sound.stream.encode(None))
        copy_until(np.inf)


def kept_tags(tags: dict[str, str], plan: Remux, of_a_copy: bool = False) -> dict[str, str]:
    kept = carried(tags, of_a_copy)
    return kept if plan.keep_location else without_location(kept)


def unshaped(plan: Remux, source: Any) -> dict[int, Fraction]:
    """By stream, the shapes of pixels that Matroska's muxer cannot be told of."""
    pictures = source.streams.video if plan.muxer in ("matroska", "webm") else ()
    shapes = {one.index: one.sample_aspect_ratio for one in pictures if one.index in plan.copied}
    return {at: shape for at, shape in shapes.items() if shape and shape != 1}


@contextmanager
def _opened(file: BinaryIO, plan: Remux, source: Any, options: dict[str, str]) -> Iterator[Any]:
    # A phone's model and settings are under Apple's keys, which a cover cannot be stored beside.
    has_keys = any(name.startswith("com.") for name in source.metadata)
    if has_keys and plan.is_mp4 and not any(map(tracks.is_cover, source.streams)):
        options["movflags"] = "use_metadata_tags"
    options["strict"] = "unofficial"  # or Dolby Vision and spherical video lose their boxes
    if unshaped(plan, source):
        options["write_crc32"] = "0"
    if plan.suffix in (".mts", ".m2ts"):
        options["mpegts_m2ts_mode"] = str(int(plan.codec in ("ac3", "eac3")))
    output = av.open(file, "w", plan.muxer, container_options=options)
    try:
        yield output
    except BaseException:
        with suppress(*REFUSALS, OSError):
            output.close()
        raise
    output.close()


def _add_streams(output: Any, plan: Remux, source: Any) -> tuple[SoundTrack, dict[int, "_Copy"]]:
    """The new sound track, and the copies by the index of their originals."""
    track, copies = source.streams.audio[plan.track - 1], {}
    for stream in source.streams:
        if stream is track:
            sound = SoundTrack(output, plan.codec, plan.rate, plan.layout)
            new = sound.stream
            if plan.codec in ("flac", "alac"):
                bits = "s16" if plan.subtype == "PCM_16" else "s32"
                new.format = bits + "p" * (plan.codec == "alac")
        elif stream.index in plan.copied:
            copies[stream.index] = _Copy(output, stream, plan)
            new = copies[stream.index].stream
        else:
            continue
        tags = kept_tags(stream.metadata, plan, of_a_copy=stream is not track)
        new.metadata.clear()
        new.metadata.update(tags)
        new.disposition = stream.disposition
        if plan.is_mp4:
            new.id = stream.id
        if stream is tracks.picture_of(source) and (time_code := tracks.time_code_of(source)):
            new.metadata["timecode"] = time_code
        if stream.index in unshaped(plan, source):
            new.metadata["title"] = tags.get("title", "") + ROOM_FOR_SHAPE
    return sound, copies


def _reframing(picture: Any, muxer: str) -> str | None:
    """The filter that puts a picture's header among its packets, where only that is read."""
    codec, header = picture.codec_context.name, picture.codec_context.extradata or b""
    if codec in ("h264", "hevc") and header.startswith(b"\1") and muxer in ("avi", "vob"):
        return f"{codec}_mp4toannexb"
    is_apart = header and picture.container.format.name not in tracks.BROADCAST_FORMATS
    return "dump_extra" if codec == "mpeg4" and is_apart and muxer in ("mpegts", "vob") else None


class _Copy:
    """A stream of the output that takes the packets of `original`."""

    def __init__(self, output: Any, original: Any, plan: Remux) -> None:
        self._filter: Any = None
        self._last = -(2**62)
        self._is_blanked = original.index in plan.blanked
        # MP4 takes data of one kind only. `graft_data` later says what it really is.
        if original.type == "data" and plan.muxer == "mp4":
            self.stream = output.add_data_stream("bin_data")
            self.stream.time_base = original.time_base
        else:
            self.stream = output.add_stream_from_template(original, opaque=True)
        if original.type == "video":
            self._match_picture(original, plan)

    def _match_picture(self, original: Any, plan: Remux) -> None:
        context, family = self.stream.codec_context, "mov" if plan.is_mp4 else plan.muxer
        if reframing := _reframing(original, plan.muxer):
            self._filter = BitStreamFilterContext(reframing, original, self.stream)
            context.codec_tag = "\0" * 4
        # Apple's players refuse HEVC under the tag that FFmpeg would choose.
        elif family in ("mov", "avi", "asf") and original.container.format.name.startswith(family):
            with suppress(ValueError):
                if original.codec_tag.isprintable():
                    context.codec_tag = original.codec_tag
        if original.sample_aspect_ratio:
            context.sample_aspect_ratio = original.sample_aspect_ratio
        if frame_rate := original.average_rate or original.guessed_rate:
            context.framerate = frame_rate
            if plan.muxer in ("avi", "mxf"):  # they count frames
                self.stream.time_base = 1 / frame_rate

    def of(self, packet: Any, shift: float) -> list[Any]:
        """The packet, `shift` seconds later on the output's clock."""
        tick = packet.time_base
        ticks, scale = round(shift / tick), tick / self.stream.time_base
        if self._is_blanked:
            packet.update(blank_frame(bytes(packet)))
        packets = self._filter.filter(packet) if self._filter else [packet]
        for each in packets:
            pts, dts = (
                None if stamp is None else floor((stamp + ticks) * scale + Fraction(1, 2))
                for stamp in (each.pts, each.dts)
            )
            if dts is not None:
                # Containers refuse stamps that do not rise, as after damage or coarse rounding.
                self._last = dts = max(dts, self._last + 1)
                pts = dts if pts is None else max(pts, dts)
            each.stream, each.time_base = self.stream, self.stream.time_base
            each.pts, each.dts, each.duration = pts, dts, round((each.duration or 0) * scale)
        return packets
