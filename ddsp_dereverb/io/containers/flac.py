"""FLAC's metadata blocks, and the comments and pictures that Ogg has in the same form."""

import io
import os
import re
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO, Self

from ddsp_dereverb.io.containers.id3 import after_tags
from ddsp_dereverb.io.containers.views import Outline, Part, occurrences

Block = tuple[int, bytes]
STREAM_INFO, PADDING, APPLICATION, COMMENTS, CUE_SHEET, PICTURE = 0, 1, 2, 4, 5, 6
LARGEST_BLOCK = (1 << 24) - 1
_START = re.compile(rb"fLaC[\0\x80]\0\0\x22")
_FIXED_SIZE_FRAME = re.compile(rb"\xff\xf8")


def _sized(content: bytes, order: str) -> bytes:
    return struct.pack(f"{order}I", len(content)) + content


def _read_sized(stream: BinaryIO, order: str) -> bytes:
    (size,) = struct.unpack(f"{order}I", stream.read(4))
    if len(content := stream.read(size)) < size:
        raise ValueError("a field is cut short")
    return content


@dataclass
class Picture:
    """`type` is as in ID3, where 3 is the front cover. `shape` is size and depth, as stored."""

    data: bytes
    mime: str
    type: int = 3
    desc: str = ""
    shape: bytes = bytes(16)

    @classmethod
    def parse(cls, block: bytes) -> Self:
        stream = io.BytesIO(block)
        kind = int.from_bytes(stream.read(4))
        mime, desc = (_read_sized(stream, ">").decode(errors="replace") for _ in range(2))
        shape = stream.read(16)
        return cls(_read_sized(stream, ">"), mime, kind, desc, shape)

    def write(self) -> bytes:
        names = _sized(self.mime.encode(), ">") + _sized(self.desc.encode(), ">")
        return self.type.to_bytes(4) + names + self.shape + _sized(self.data, ">")


def parse_comments(block: bytes) -> Iterator[tuple[str, str]]:
    stream = io.BytesIO(block)
    _read_sized(stream, "<")
    for _ in range(int.from_bytes(stream.read(4), "little")):
        name, _, value = _read_sized(stream, "<").decode(errors="replace").partition("=")
        yield name, value


def pack_comments(vendor: bytes, comments: list[tuple[str, str]]) -> bytes:
    fields = (_sized(f"{name}={value}".encode(errors="replace"), "<") for name, value in comments)
    return _sized(vendor, "<") + struct.pack("<I", len(comments)) + b"".join(fields)


def read_blocks(file: BinaryIO, start: int = 0) -> Iterator[Block]:
    """Afterwards, the file is at its first frame."""
    file.seek(after_tags(file, start) + 4)
    while len(head := file.read(4)) == 4:
        yield head[0] & 0x7F, file.read(int.from_bytes(head[1:]))
        if head[0] & 0x80:
            return


def pack_blocks(blocks: Iterable[Block]) -> bytes:
    return b"".join(bytes([kind]) + len(body).to_bytes(3) + body for kind, body in blocks)


def replace_header(file: BinaryIO, start: int, blocks: bytes) -> None:
    """Make a file of the stream at `start`, with `blocks` in the room that was left before it."""
    stream_info, *_ = read_blocks(file, start)
    first_frame = file.tell()
    header = b"fLaC" + pack_blocks([stream_info]) + blocks
    padding = first_frame - len(header) - 4
    file.seek(0)
    file.write(header + pack_blocks([(0x80 | PADDING, bytes(padding))]))


def outline(file: BinaryIO) -> Outline:
    """It is plain if it is one stream, whose last frame is the last that its header counts."""
    end = file.seek(0, os.SEEK_END)
    starts = list(occurrences(file, _START))
    parts = [Part(start, stop) for start, stop in zip(starts, [*starts[1:], end], strict=False)]
    if len(parts) != 1:
        return Outline("flac", parts, plain=not parts)
    info = next(read_blocks(file))[1]
    size, frames = int.from_bytes(info[2:4]), int.from_bytes(info[13:18]) % (1 << 36)
    file.seek(max(end - max(2 * int.from_bytes(info[7:10]), 1 << 16), 0))
    last = _last_frame_number(file.read())
    agrees = last is None or not size or last == (frames - 1) // size
    return Outline("flac", parts, plain=agrees)


def _last_frame_number(tail: bytes) -> int | None:
    for match in reversed(list(_FIXED_SIZE_FRAME.finditer(tail))):
        head = tail[match.start() : match.start() + 16]
        if len(head) < 6:
            continue
        # The number is coded as in UTF-8.
        ones = 8 - (head[4] ^ 0xFF).bit_length()
        number, stop = head[4] & 0x7F >> ones, 4 + max(ones, 1)
        for byte in head[5:stop]:
            number = number << 6 | byte & 0x3F
        stop += {6: 1, 7: 2}.get(head[2] >> 4, 0) + {12: 1, 13: 2, 14: 2}.get(head[2] & 15, 0)
        well_formed = ones != 1 and not head[3] & 1 and head[3] < 0xB0 and stop < len(head)
        if well_formed and _checksum(head[:stop]) == head[stop]:
            return number
    return None


def _checksum(content: bytes) -> int:
    value = 0
    for byte in content:
        value ^= byte
        for _ in range(8):
            value = value << 1 ^ (0x107 if value & 0x80 else 0)
    return value
