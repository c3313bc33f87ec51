"""Edit lists, by which an MP4 or MOV plays only parts of what its tracks hold."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import dropwhile
from pathlib import Path
from typing import Any

from ddsp_dereverb.io.containers.boxes import Box, read_index, tracks_by_id
from ddsp_dereverb.io.containers.tracks import is_cover

_NORMAL_SPEED = 1 << 16
# Seconds that a codec's delay hides at the start of a track, and its padding at the end.
_DELAY, _PADDING = 0.25, 0.05


@dataclass(frozen=True)
class Edit:
    """`length` seconds of the film. They play the track from `start` on, or nothing if None."""

    start: Fraction | None
    length: Fraction
    speed: Fraction = Fraction(1)

    @property
    def heard(self) -> Fraction:
        """How much of its sound fits in, at normal speed."""
        return self.length * min(self.speed, Fraction(1))


@dataclass(frozen=True)
class EditList:
    """`is_cut` if it does more than hide a codec's delay. `is_indexed` if FFmpeg follows it.

    `stored` is the length of the track that the edits draw on.
    """

    edits: list[Edit]
    is_cut: bool
    is_indexed: bool
    stored: Fraction

    @property
    def played(self) -> Fraction:
        """How much of the track they play, with all repeats."""
        lengths = (min(edit.length, self.stored) for edit in self.edits if edit.start is not None)
        return sum(lengths, Fraction(0))

    def placed(self) -> Iterator[tuple[Fraction, Edit]]:
        """Each edit with its time in the film."""
        time = Fraction(0)
        for edit in self.edits:
            yield time, edit
            time += edit.length

    def since(self, origin: Fraction) -> list[Edit]:
        """The edits of a film that begins at `origin`."""
        kept = [Edit(None, -origin)] if origin < 0 else []
        for time, edit in self.placed():
            if (early := max(origin - time, Fraction(0))) < edit.length:
                start = None if edit.start is None else edit.start + early * edit.speed
                kept.append(Edit(start, edit.length - early, edit.speed))
        return kept


def index_of(path: Path, container: Any) -> Box:
    """Empty for other kinds of file, and where ids do not tell the tracks apart."""
    if not container.format.name.startswith("mov"):
        return Box(b"moov")
    with path.open("rb") as file:
        index = read_index(file)
    ids = [each for each in tracks_by_id(index) if 0 < each < 2**31]
    return index if len(ids) == len(index.all(b"trak")) else Box(b"moov")


def edit_lists(index: Box, container: Any) -> dict[int, EditList]:
    """By the index of FFmpeg's stream. A track without a list gets one that plays all of it."""
    tracks, found = tracks_by_id(index), {}
    for stream in container.streams:
        if stream.id not in tracks or not stream.time_base or is_cover(stream):
            continue
        track = tracks[stream.id]
        whole = max(track.at(b"mdia", b"mdhd").duration, stream.duration or 0) * stream.time_base
        edits = list(_read(track, index)) or [Edit(Fraction(0), whole)]
        if edits[-1].start is not None and not edits[-1].length:  # a stream's end is not known
            rest = whole - edits[-1].start
            if stream.type == "video" and stream.codec_context and stream.average_rate:
                rest += stream.codec_context.reorder_depth / stream.average_rate  # shown last
            edits[-1] = replace(edits[-1], length=max(rest, Fraction(0)))
        played = list(dropwhile(lambda edit: edit.start is None, edits))
        is_plain = all(edit.start is not None and edit.speed == 1 for edit in played)
        is_cut = not is_plain or len(played) > 1 or any(_trims(edit, whole) for edit in played)
        is_indexed = is_plain and not index.all(b"mvex")
        found[stream.index] = EditList(edits, is_cut, is_indexed, whole)
    return found


def _trims(edit: Edit, whole: Fraction) -> bool:
    start = edit.start or 0
    return start > _DELAY or start + edit.length < whole - _PADDING


def _scales(track: Box, index: Box) -> tuple[int, int]:
    """Ticks a second, of an edit's length and of its start."""
    return index.at(b"mvhd").after_dates() or 1, track.at(b"mdia", b"mdhd").after_dates() or 1


def _read(track: Box, index: Box) -> Iterator[Edit]:
    box, (film, own) = track.at(b"edts", b"elst"), _scales(track, index)
    row = struct.Struct(">Qqi" if box.is_wide else ">Iii")
    count = max(min(int.from_bytes(box.body[4:8]), (len(box.body) - 8) // row.size), 0)
    for length, start, speed in row.iter_unpack(box.body[8:][: count * row.size]):
        # Some writers leave the speed at zero, and players take that for normal.
        pace = Fraction(speed or _NORMAL_SPEED, _NORMAL_SPEED)
        yield Edit(None if start < 0 else Fraction(start, own), Fraction(length, film), pace)


def write_edits(track: Box, index: Box, edits: Sequence[Edit]) -> None:
    """Give a track these edits, and it and the film the lengths that follow."""
    film, own = _scales(track, index)
    rows = [
        (
            round(edit.length * film),
            -1 if edit.start is None else round(edit.start * own),
            round(edit.speed * _NORMAL_SPEED),
        )
        for edit in edits
    ]
    is_wide = any(max(row) >= 2**31 for row in rows)
    body = struct.pack(">B3xI", is_wide, len(rows))
    body += b"".join(struct.pack(">Qqi" if is_wide else ">Iii", *row) for row in rows)
    track.put(Box(b"edts", children=[Box(b"elst", body)]), after=b"tkhd")
    track.at(b"tkhd").duration = sum(row[0] for row in rows)
    index.at(b"mvhd").duration = max(each.at(b"tkhd").duration for each in index.all(b"trak"))
