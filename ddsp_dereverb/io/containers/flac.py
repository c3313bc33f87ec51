"""FLAC's metadata blocks, and the comments and pictures that Ogg has in the same form."""

import io
import os
import re
import struct
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO, Self

from ddsp_dereverb.io.containers.id3 import after_tags
from ddsp_dereverb.io.containers.views import Outline, Part, occurrences

Block = tuple[int, bytes]
STREAM_INFO, PADDING, APPLICATION, COMMENTS, CUE_SHEET, PICTURE = 0, 1, 2, 4, 5, 6
LARGEST_BLOCK = (1 << 24) - 1
_START = re.compile(rb"fLaC[\0\x80]\0\0\x22")
_FIXED_SIZE_FRAME = b"\xff\xf8"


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
    info, *_ = (body for _, body in read_blocks(file))
    size, frames = int.from_bytes(info[2:4]), int.from_bytes(info[13:18]) % (1 << 36)
    first = file.read(4)
    if not (size and frames and first.startswith(_FIXED_SIZE_FRAME) and len(first) == 4):
        return Outline("flac", parts, plain=True)
    file.seek(max(end - max(2 * int.from_bytes(info[7:10]), 1 << 16), 0))
    tail, last = file.read(), (frames - 1) // size
    agrees = _has_frame(tail, first, last) and not _has_frame(tail, first, last + 1)
    return Outline("flac", parts, plain=agrees)


def _has_frame(content: bytes, first: bytes, number: int) -> bool:
    """With the rate and depth of the `first` frame. Numbers are coded as letters are in UTF-8."""
    coded = chr(min(number, sys.maxunicode)).encode(errors="surrogatepass")
    heads = re.findall(_FIXED_SIZE_FRAME + b"(?=(..)" + re.escape(coded) + b")", content, re.DOTALL)
    return any(not (int.from_bytes(head) ^ int.from_bytes(first[2:])) & 0x0F0F for head in heads)
