"""Writing an output as it was planned, with the cuts of its source, and reading back its losses."""

import io
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from fractions import Fraction
from typing import Any, BinaryIO

import av
import numpy as np

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.containers import mp4, tracks
from ddsp_dereverb.io.containers.matroska import write_shapes
from ddsp_dereverb.io.containers.mp4 import Box, Edit, sample_kind, tracks_by_id
from ddsp_dereverb.io.formats import is_ambisonic, speakers_of
from ddsp_dereverb.io.marks import PADDING_HEADS, mark
from ddsp_dereverb.io.metadata import lacking, mislabelled
from ddsp_dereverb.io.remux.muxing import Remux, kept_tags, muxing, unshaped
from ddsp_dereverb.io.writer import Write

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
_SLACK = 0.2 * av.time_base
# Seconds before time zero. A sound codec needs these packets to start up.
_LEAD_IN = 0.05


@contextmanager
def remuxer(
    file: BinaryIO,
    plan: Remux,
    rate: int,
    origin: float,
    warn: Callable[[str], None],
    record: str = "",
) -> Iterator[Write]:
    """Like `encoder`. The first sample belongs at `origin` on the source's clock."""
    with tracks.open_file(plan.source) as source, ExitStack() as resources:
        index = mp4.index_of(plan.source, source)
        cuts, options = _Cuts(source, index), _index_options(index) if plan.is_mp4 else {}
        packets = _shown(source, plan, origin)
        if keeps_edits := plan.is_mp4 and any(map(cuts.is_cut, plan.copied)):
            unedited = resources.enter_context(tracks.open_unedited(plan.source))
            packets = cuts.needed(unedited, plan.copied)
        try:
            with muxing(file, plan, source, packets, rate, origin, record, **options) as write:
                yield write
        except av.FFmpegError as error:
            if isinstance(error, OSError):
                raise
            cause = f"cannot be copied into {plan.suffix} ({error.strerror})"
            remedy = "write .mkv, or its sound alone"
            raise FileError(plan.source, "cannot_hold", cause, remedy) from error
        if plan.is_mp4:
            written = mp4.read_index(file)
            _describe_tracks(written, index, plan, source)
            if keeps_edits:
                cuts.restore(written, origin)
            mp4.replace_index(file, written)
        elif shapes := unshaped(plan, source):
            write_shapes(file, list(shapes.values()))
    if plan.muxer in PADDING_HEADS:
        file.seek(0, io.SEEK_END)
        file.write(PADDING_HEADS[plan.muxer] + mark(record))
    for warning in _losses(file, plan):
        warn(warning)


def _index_options(index: Box) -> dict[str, str]:
    """Tracks keep their ids, by which they name each other, and edits their exact lengths."""
    if not (scale := index.at(b"mvhd").after_dates()):
        return {}
    return {"use_stream_ids_as_track_ids": "1", "movie_timescale": str(scale * -(-1000 // scale))}


def _shown(source: Any, plan: Remux, origin: float) -> Iterator[tracks.Timed]:
    """A container without edit lists must leave out the packets that they hide."""
    for packet, offset in tracks.timed_packets(source, [source.streams[at] for at in plan.copied]):
        if not packet.is_discard or _is_lead_in(packet.stream, packet.dts):
            yield packet, offset - origin


def _new_place(plan: Remux, source: Any) -> int:
    """That of the new sound among the sound tracks of the output."""
    return sum(each.index in plan.copied for each in source.streams.audio[: plan.track - 1])


def _describe_tracks(written: Box, index: Box, plan: Remux, source: Any) -> None:
    originals, copies = tracks_by_id(index), tracks_by_id(written)
    for stream in source.streams.data:
        if stream.index in plan.copied and stream.id in copies:
            mp4.graft_data(copies[stream.id], originals[stream.id])
    track = source.streams.audio[plan.track - 1]
    sounds = [each for each in written.all(b"trak") if mp4.handler(each) == b"soun"]
    sound = sounds[min(_new_place(plan, source), len(sounds) - 1)]
    if track.channels > 2 and (is_ambisonic(track.layout) or not speakers_of(track.layout)):
        mp4.remove_labels(sound)
    if track.id in originals:
        mp4.graft_ambisonics(sound, originals[track.id])


def _is_lead_in(stream: Any, stamp: int) -> bool:
    return stream.type == "audio" and -_LEAD_IN < stamp * stream.time_base < 0


class _Cuts:
    """The packets that the edits need, each once, and then the edits that play them as before."""

    def __init__(self, source: Any, index: Box) -> None:
        self._source, self._tracks = source, tracks_by_id(index)
        self._lists = mp4.edit_lists(index, source)
        # For each stream: where each run of packets began, and how far it has been moved back.
        self._runs: dict[int, list[tuple[Fraction, Fraction]]] = {}

    def is_cut(self, at: int) -> bool:
        if at not in self._lists:
            return False
        stream = self._source.streams[at]
        hidden = (entry.timestamp for entry in stream.index_entries if entry.is_discard)
        return self._lists[at].is_cut or not all(_is_lead_in(stream, stamp) for stamp in hidden)

    def needed(self, unedited: Any, streams: list[int]) -> Iterator[tracks.Timed]:
        """From the source as it is stored. Each track then starts at zero."""
        places = {
            at: {entry.pos for entry in self._source.streams[at].index_entries}
            for at, edits in self._lists.items()
            if edits.is_indexed
        }
        left_out_since: dict[int, Fraction] = {}
        for packet, _ in tracks.timed_packets(unedited, [unedited.streams[at] for at in streams]):
            if (at := packet.stream_index) in self._lists:
                time = packet.dts * packet.time_base
                if at in places and packet.pos not in places[at]:
                    left_out_since.setdefault(at, time)
                    continue
                runs = self._runs.setdefault(at, [(time, time)])
                gap = time - max(left_out_since.pop(at, time), runs[0][0])
                # A second stays between pictures, or reordered frames of two runs could mingle.
                if (closed := gap - (packet.stream.type == "video")) > 0:
                    runs.append((time, runs[-1][1] + closed))
                ticks = round(runs[-1][1] / packet.time_base)
                packet.pts, packet.dts = packet.pts - ticks, packet.dts - ticks
            yield packet, 0.0

    def restore(self, index: Box, origin: float) -> None:
        """Edit the output's `index`, whose tracks have the ids of their originals."""
        written, zero = tracks_by_id(index), Fraction(origin).limit_denominator(10**7)
        since = {at: edits.since(zero) for at, edits in self._lists.items()}
        for at, runs in self._runs.items():
            edits = [_moved(edit, runs) for edit in since[at]]
            mp4.write_edits(written[self._source.streams[at].id], index, edits)
        # The time code is made anew. It is cut as it was, or else lasts as long as the film.
        lengths = (sum(edit.length for edit in since[at]) for at in self._runs)
        whole = [Edit(Fraction(0), Fraction(max(lengths, default=0)))]
        kinds = {at: sample_kind(self._tracks[self._source.streams[at].id]) for at in since}
        cut = (since[at] for at in since if self._lists[at].is_cut and kinds[at] == "tmcd")
        time_code = next(cut, None) or whole
        for track in written.values():
            if sample_kind(track) == "tmcd":
                mp4.write_edits(track, index, time_code)


def _moved(edit: Edit, runs: list[tuple[Fraction, Fraction]]) -> Edit:
    if edit.start is None:
        return edit
    run = max(bisect_right(runs, edit.start, key=lambda run: run[0]) - 1, 0)
    return replace(edit, start=max(edit.start - runs[run][1], Fraction(0)))


def _losses(file: BinaryIO, plan: Remux) -> list[Message]:
    """Warnings about the finished output in `file`."""
    file.seek(0)
    with tracks.open_file(plan.source) as source, tracks.open_media(file) as written:
        lost = ["chapters"] * (len(written.chapters()) < len(source.chapters()))
        if (picture := tracks.picture_of(source)) and picture.index in plan.copied:
            if tracks.time_code_of(source) not in (None, tracks.time_code_of(written)):
                lost.append("time code")
            if plan.muxer == "mxf" and (source.duration or 0) - (written.duration or 0) > _SLACK:
                lost.append("sound after the last picture")
            lost += _of_picture(picture, tracks.picture_of(written))
        track = source.streams.audio[plan.track - 1]
        new = written.streams.audio[_new_place(plan, source) :] if track.channels > 2 else ()
        before, after = (_speakers(track), _speakers(new[0])) if new else ([], [])
        lost += ["channel layout"] * bool(before and before != after)
        kept = {name.lower() for holder in (written, *written.streams) for name in holder.metadata}
        wanted = kept_tags(source.metadata, plan)
        if names := [name for name in wanted if name.lower() not in {*kept, "timecode"}]:
            lost.append(f"tags ({', '.join(names)})")
    return lacking(plan.suffix, lost) + [mislabelled(plan.suffix)] * bool(after and not before)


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
