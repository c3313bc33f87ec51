"""The index of an MP4 or MOV, for what FFmpeg neither tells of it nor writes into it."""

import os
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO, Self

# The boxes that are opened, by their parent. All others stay bytes.
_BRANCHES = {
    b"moov": (b"trak",),
    b"trak": (b"edts", b"mdia"),
    b"mdia": (b"minf",),
    b"minf": (b"stbl",),
}
_AMBISONIC_BOX = re.compile(rb"\0\0..SA3D", re.DOTALL)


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


def _spans(file: BinaryIO, at: int, end: int) -> Iterator[tuple[bytes, int, int, int]]:
    """The kind of each box, and where it starts, where its content starts, and where it ends."""
    while at + 8 <= end:
        file.seek(at)
        head = file.read(16)
        size, content = int.from_bytes(head[:4]) or end - at, at + 8
        if size == 1:
            size, content = int.from_bytes(head[8:]), at + 16
        if at + size < content:
            return
        yield head[4:8], at, content, min(at + size, end)
        at += size


def _branch(file: BinaryIO, kind: bytes, start: int, end: int) -> Box:
    box = Box(kind)
    for name, _, content, stop in _spans(file, start, end):
        if name in _BRANCHES.get(kind, ()):
            box.children.append(_branch(file, name, content, stop))
        else:
            file.seek(content)
            box.children.append(Box(name, file.read(stop - content)))
    return box


def _find_index(file: BinaryIO) -> tuple[int, int, int]:
    spans = _spans(file, 0, file.seek(0, os.SEEK_END))
    return next((span[1:] for span in spans if span[0] == b"moov"), (0, 0, 0))


def read_index(file: BinaryIO) -> Box:
    """The `moov` box, which is empty if there is none."""
    return _branch(file, b"moov", *_find_index(file)[1:])


def replace_index(file: BinaryIO, index: Box) -> None:
    """For a file that ends with its index, so that no sample moves."""
    file.seek(_find_index(file)[0])
    file.write(index.pack())
    file.truncate()


def tracks_by_id(index: Box) -> dict[int, Box]:
    return {track.at(b"tkhd").after_dates(): track for track in index.all(b"trak")}


def descriptions(track: Box) -> Box:
    return track.at(b"mdia", b"minf", b"stbl", b"stsd")


def handler(track: Box) -> bytes:
    """The code of a track's type, such as "soun"."""
    return track.at(b"mdia", b"hdlr").body[8:12]


def sample_kind(track: Box) -> str:
    """The code of what a track holds, such as "avc1" or "tmcd"."""
    return descriptions(track).body[12:16].decode("latin-1")


def can_graft(track: Box) -> bool:
    """FFmpeg files all packets under one description. A hint track points at the old sound."""
    return int.from_bytes(descriptions(track).body[4:8]) == 1 and handler(track) != b"hint"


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
