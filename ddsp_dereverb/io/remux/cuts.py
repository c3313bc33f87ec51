"""Copying the tracks of a film that was trimmed or cut by an edit list, so that it stays so."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

from ddsp_dereverb.io.containers.boxes import Box, sample_kind, tracks_by_id
from ddsp_dereverb.io.containers.edits import Edit, EditList, edit_lists, write_edits
from ddsp_dereverb.io.containers.tracks import timed_packets

# Seconds before time zero. A sound codec needs these packets to start up.
_LEAD_IN = 0.05


def is_hidden(packet: Any) -> bool:
    """Whether a container without edit lists must leave this packet out."""
    return packet.is_discard and not _is_lead_in(packet.stream, packet.dts)


def _is_lead_in(stream: Any, stamp: int) -> bool:
    return stream.type == "audio" and -_LEAD_IN < stamp * stream.time_base < 0


def needs_edit_list(stream: Any, edits: EditList | None) -> bool:
    """Whether leaving out the hidden packets would not do, as frames are built on them."""
    if edits and edits.is_cut and not edits.is_indexed:
        return True
    if stream.type != "video":
        return False
    reorders = bool(stream.codec_context and stream.codec_context.has_b_frames)
    return any(
        before.is_discard and not entry.is_discard and (reorders or not entry.is_keyframe)
        for before, entry in pairwise(stream.index_entries)
    )


class Cuts:
    """The packets that the edits need, each once, and then the edits that play them as before."""

    def __init__(self, source: Any, index: Box) -> None:
        self._source, self._tracks = source, tracks_by_id(index)
        self._lists = edit_lists(index, source)
        # For each stream: where each run of packets began, and how far it has been moved back.
        self._runs: dict[int, list[tuple[Fraction, Fraction]]] = {}

    def is_cut(self, at: int) -> bool:
        if at not in self._lists:
            return False
        stream = self._source.streams[at]
        hidden = (entry.timestamp for entry in stream.index_entries if entry.is_discard)
        return self._lists[at].is_cut or not all(_is_lead_in(stream, stamp) for stamp in hidden)

    def needed(self, unedited: Any, streams: list[int]) -> Iterator[Any]:
        """From the source as it is stored. Each track then starts at zero."""
        places = {
            at: {entry.pos for entry in self._source.streams[at].index_entries}
            for at, edits in self._lists.items()
            if edits.is_indexed
        }
        left_out_since: dict[int, Fraction] = {}
        for packet, _ in timed_packets(unedited, [unedited.streams[at] for at in streams]):
            if packet is None:
                continue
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
            yield packet

    def restore(self, index: Box, origin: float) -> None:
        """Edit the output's `index`, whose tracks have the ids of their originals."""
        written, zero = tracks_by_id(index), Fraction(origin).limit_denominator(10**7)
        for at, runs in self._runs.items():
            edits = [_moved(edit, runs) for edit in self._lists[at].since(zero)]
            write_edits(written[self._source.streams[at].id], index, edits)
        clocks = [track for track in written.values() if sample_kind(track) == "tmcd"]
        lengths = (sum(edit.length for edit in self._lists[at].since(zero)) for at in self._runs)
        whole = [Edit(Fraction(0), Fraction(max(lengths, default=0)))]
        for track in clocks:
            write_edits(track, index, self._time_code(zero) or whole)

    def _time_code(self, zero: Fraction) -> list[Edit]:
        for at, edits in self._lists.items():
            if edits.is_cut and sample_kind(self._tracks[self._source.streams[at].id]) == "tmcd":
                return edits.since(zero)
        return []


def _moved(edit: Edit, runs: list[tuple[Fraction, Fraction]]) -> Edit:
    if edit.start is None:
        return edit
    run = max(bisect_right(runs, edit.start, key=lambda run: run[0]) - 1, 0)
    return replace(edit, start=max(edit.start - runs[run][1], Fraction(0)))
