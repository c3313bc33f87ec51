"""Writing an output as it was planned."""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

import av

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.containers import boxes, tracks
from ddsp_dereverb.io.containers.channels import is_ambisonic, speakers_of
from ddsp_dereverb.io.containers.edits import index_of
from ddsp_dereverb.io.containers.matroska import write_shapes
from ddsp_dereverb.io.marks import PADDING_HEADS, mark
from ddsp_dereverb.io.remux.cuts import Cuts, is_hidden
from ddsp_dereverb.io.remux.muxing import Remux, Shifted, muxing, unshaped
from ddsp_dereverb.io.remux.trial import losses
from ddsp_dereverb.io.writer import Write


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
        index = index_of(plan.source, source)
        cuts, options = Cuts(source, index), _index_options(index) if plan.is_mp4 else {}
        packets = _shown(source, plan, origin)
        if keeps_edits := plan.is_mp4 and any(map(cuts.is_cut, plan.copied)):
            unedited = resources.enter_context(tracks.open_unedited(plan.source))
            packets = ((packet, 0.0) for packet in cuts.needed(unedited, plan.copied))
        try:
            with muxing(file, plan, source, packets, rate, origin, record, **options) as write:
                yield write
        except av.FFmpegError as error:
            if isinstance(error, OSError):
                raise
            cause = f"cannot be copied into {plan.muxer} ({error.strerror})"
            problem = Message("cannot_hold", cause, "write .mkv, or its sound alone")
            raise FileError(plan.source, problem) from error
        if plan.is_mp4:
            written = boxes.read_index(file)
            _describe_tracks(written, index, plan, source)
            if keeps_edits:
                cuts.restore(written, origin)
            boxes.replace_index(file, written)
        elif shapes := unshaped(plan, source):
            write_shapes(file, list(shapes.values()))
    if plan.muxer in PADDING_HEADS:
        file.seek(0, io.SEEK_END)
        file.write(PADDING_HEADS[plan.muxer] + mark(record))
    for warning in losses(file, plan):
        warn(warning)


def _index_options(index: boxes.Box) -> dict[str, str]:
    """Tracks keep their ids, by which they name each other, and edits their exact lengths."""
    if not (scale := index.at(b"mvhd").after_dates()):
        return {}
    return {"use_stream_ids_as_track_ids": "1", "movie_timescale": str(scale * -(-1000 // scale))}


def _shown(source: Any, plan: Remux, origin: float) -> Iterator[Shifted]:
    for packet, offset in tracks.timed_packets(source, [source.streams[at] for at in plan.copied]):
        if packet is not None and not is_hidden(packet):
            yield packet, offset - origin


def _describe_tracks(written: boxes.Box, index: boxes.Box, plan: Remux, source: Any) -> None:
    originals, copies = boxes.tracks_by_id(index), boxes.tracks_by_id(written)
    for stream in source.streams.data:
        if stream.index in plan.copied and stream.id in copies:
            boxes.graft_data(copies[stream.id], originals[stream.id])
    kept = [each for each in source.streams.audio if each.index in plan.copied]
    track = source.streams.audio[plan.track - 1]
    sounds = [each for each in written.all(b"trak") if boxes.handler(each) == b"soun"]
    sound = sounds[min(sum(each.index < track.index for each in kept), len(sounds) - 1)]
    if track.channels > 2 and (is_ambisonic(track.layout) or not speakers_of(track.layout)):
        boxes.remove_labels(sound)
    if track.id in originals:
        boxes.graft_ambisonics(sound, originals[track.id])
