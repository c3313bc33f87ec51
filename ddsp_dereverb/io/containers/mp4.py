"""The index of an MP4 or MOV, for what FFmpeg neither tells of it nor writes into it.

That includes edit lists, by which a film plays only parts of what its tracks hold.
"""

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import accumulate, dropwhile
from pathlib import Path
from typing import Any, BinaryIO, Self

from ddsp_dereverb.io.containers.tracks import is_cover, once_per_file
from ddsp_dereverb.io.containers.views import Span, spans, write_at

# The boxes that are opened, by their parent. All others stay bytes.
_BRANCHES = {
    b"moov": (b"trak",),
    b"trak": (b"edts", b"mdia"),
    b"mdia": (b"minf",),
    b"minf": (b"stbl",),
}
_NO_INDEX = Span(b"moov", 0, 0, 0)
_AMBISONIC_BOX = re.compile(rb"\0\0..SA3D", re.DOTALL)

_NORMAL_SPEED = 1 << 16
_EDIT_ROWS = struct.Struct(">Iii"), struct.Struct(">Qqi")
# Seconds that a codec's delay hides at the start of a track, and its padding at the end.
_DELAY, _PADDING = 0.25, 0.05


@dataclass
class Box:
    """It has a `body` or `children`."""

    kind: bytes
    body: bytes = b""
    children: list[Self] = field(default_factory=list)

    def all(self, kind: bytes) -> list[Self]:
        return [child for child in self.children if child.kind == kind]

    def at(self, *path: bytes) -> "Box":
        """The first box along `path`, or an empty one."""
        if not path:
            return self
        return next(iter(self.all(path[0])), Box(path[0])).at(*path[1:])

    def put(self, box: Self, after: bytes) -> None:
        """In place of any child of its kind."""
        self.children = [child for child in self.children if child.kind != box.kind]
        self.children.insert([child.kind for child in self.children].index(after) + 1, box)

    @property
    def is_wide(self) -> bool:
        """Whether its times have 64 bits."""
        return self.body.startswith(b"\1")

    def after_dates(self) -> int:
        """The time scale in `mvhd` and `mdhd`, and the track's id in `tkhd`."""
        return int.from_bytes(self.body[20 if self.is_wide else 12 :][:4])

    @property
    def duration(self) -> int:
        """That of an `mvhd`, `mdhd` or `tkhd`."""
        return int.from_bytes(self.body[self._duration_field()])

    @duration.setter
    def duration(self, ticks: int) -> None:
        place = self._duration_field()
        size = place.stop - place.start
        stated = min(ticks, 256**size - 1).to_bytes(size)
        self.body = self.body[: place.start] + stated + self.body[place.stop :]

    def _duration_field(self) -> slice:
        start = (24 if self.is_wide else 16) + 4 * (self.kind == b"tkhd")
        return slice(start, start + (8 if self.is_wide else 4))

    def pack(self) -> bytes:
        content = self.body + b"".join(child.pack() for child in self.children)
        return struct.pack(">I4s", 8 + len(content), self.kind) + content


def _box_head(head: bytes) -> tuple[bytes, int, int]:
    size = int.from_bytes(head[:4]) or 1 << 62  # zero means all the rest
    return (head[4:8], 16, int.from_bytes(head[8:]) - 16) if size == 1 else (head[4:8], 8, size - 8)


def _opened(file: BinaryIO, span: Span) -> Box:
    box = Box(span.kind)
    for each in spans(file, _box_head, span):
        is_branch = each.kind in _BRANCHES.get(span.kind, ())
        box.children.append(_opened(file, each) if is_branch else Box(each.kind, each.read(file)))
    return box


def _index_span(file: BinaryIO) -> Span:
    return next((each for each in spans(file, _box_head) if each.kind == b"moov"), _NO_INDEX)


def read_index(file: BinaryIO) -> Box:
    """The `moov` box, which is empty if there is none."""
    return _opened(file, _index_span(file))


def replace_index(file: BinaryIO, index: Box) -> None:
    """For a file that ends with its index, so that no sample moves."""
    write_at(file, _index_span(file).head, index.pack())
    file.truncate()


def tracks_by_id(index: Box) -> dict[int, Box]:
    return {track.at(b"tkhd").after_dates(): track for track in index.all(b"trak")}


def descriptions(track: Box) -> Box:
    return track.at(b"mdia", b"minf", b"stbl", b"stsd")


def handler(track: Box) -> bytes:
    """The code of a track's type, such as "soun"."""
    return track.at(b"mdia", b"hdlr").body[8:12]


def can_graft(track: Box) -> bool:
    """FFmpeg files all packets under one description. A hint track points at the old sound."""
    return int.from_bytes(descriptions(track).body[4:8]) == 1 and handler(track) != b"hint"


def sample_kind(track: Box) -> str:
    """The code of what a track holds, such as "avc1" or "tmcd"."""
    return descriptions(track).body[12:16].decode("latin-1")


def graft_data(written: Box, original: Box) -> None:
    """Say what the packets of a data track are, such as a camera's motion and settings."""
    descriptions(written).body = descriptions(original).body
    written.at(b"mdia", b"hdlr").body = original.at(b"mdia", b"hdlr").body
    media, tables = written.at(b"mdia", b"minf"), (b"dinf", b"stbl")
    headers = [box for box in original.at(b"mdia", b"minf").children if box.kind not in tables]
    media.children = headers + [box for box in media.children if box.kind in tables]
    for references in original.all(b"tref"):
        written.put(references, after=b"tkhd")


def graft_ambisonics(written: Box, original: Box) -> None:
    """The box by which a 360-degree camera marks its sound, whatever the codec."""
    own, box = descriptions(original).body, descriptions(written)
    if (found := _AMBISONIC_BOX.search(own)) and not _AMBISONIC_BOX.search(box.body):
        entry = box.body[12:] + own[found.start() :][: int.from_bytes(found[0][:4])]
        box.body = box.body[:8] + (4 + len(entry)).to_bytes(4) + entry


def remove_labels(written: Box) -> None:
    """From PCM, so that no player takes a microphone for a loudspeaker."""
    box = descriptions(written)
    box.body = box.body.replace(b"chnl", b"free", 1)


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

    def trims(self, whole: Fraction) -> bool:
        return (self.start or 0) > _DELAY or (self.start or 0) + self.length < whole - _PADDING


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
        times = accumulate((edit.length for edit in self.edits), initial=Fraction(0))
        return zip(times, self.edits, strict=False)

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


@once_per_file
def unread_films(path: Path) -> int:
    """Those that were joined on to its end. FFmpeg reads on only through fragments."""
    with path.open("rb") as file:
        kinds = [each.kind for each in spans(file, _box_head)]
    return 0 if b"moof" in kinds else max(kinds.count(b"moov") - 1, 0)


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
        trims = any(edit.trims(whole) for edit in played)
        is_cut = not is_plain or len(played) > 1 or trims
        is_indexed = is_plain and not index.all(b"mvex")
        found[stream.index] = EditList(edits, is_cut, is_indexed, whole)
    return found


def _scales(track: Box, index: Box) -> tuple[int, int]:
    """Ticks a second, of an edit's length and of its start."""
    return index.at(b"mvhd").after_dates() or 1, track.at(b"mdia", b"mdhd").after_dates() or 1


def _read(track: Box, index: Box) -> Iterator[Edit]:
    box, (film, own) = track.at(b"edts", b"elst"), _scales(track, index)
    row = _EDIT_ROWS[box.is_wide]
    count = max(min(int.from_bytes(box.body[4:8]), (len(box.body) - 8) // row.size), 0)
    for length, start, speed in row.iter_unpack(box.body[8:][: count * row.size]):
        # Some writers leave the speed at zero, and players take that for normal.
        pace = Fraction(speed or _NORMAL_SPEED, _NORMAL_SPEED)
        yield Edit(None if start < 0 else Fraction(start, own), Fraction(length, film), pace)


def write_edits(track: Box, index: Box, edits: Sequence[Edit]) -> None:
    """Give a track these edits, and it and the film the lengths that follow."""
    film, own = _scales(track, index)
    lengths = [round(edit.length * film) for edit in edits]
    starts = [-1 if edit.start is None else round(edit.start * own) for edit in edits]
    speeds = [round(edit.speed * _NORMAL_SPEED) for edit in edits]
    is_wide = any(number >= 2**31 for number in lengths + starts)
    rows = b"".join(map(_EDIT_ROWS[is_wide].pack, lengths, starts, speeds))
    body = struct.pack(">B3xI", is_wide, len(edits)) + rows
    track.put(Box(b"edts", children=[Box(b"elst", body)]), after=b"tkhd")
    track.at(b"tkhd").duration = sum(lengths)
    index.at(b"mvhd").duration = max(each.at(b"tkhd").duration for each in index.all(b"trak"))
