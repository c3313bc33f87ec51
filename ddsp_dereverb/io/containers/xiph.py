"""FLAC and Ogg: their blocks and pages, joints and losses, and the comments that both have."""

import io
import math
import os
import re
import struct
import sys
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, islice, pairwise
from typing import BinaryIO, Self

from ddsp_dereverb.io.containers.id3 import after_tags
from ddsp_dereverb.io.containers.views import Outline, Part, occurrences, read_at, write_at
from ddsp_dereverb.io.formats import AMBIX, IMPLIED_MASKS, ChannelLayout

Block = tuple[int, bytes]
PADDING, APPLICATION, COMMENTS, CUE_SHEET, PICTURE = 1, 2, 4, 5, 6
LARGEST_BLOCK = (1 << 24) - 1
_FLAC_START = re.compile(rb"fLaC[\0\x80]\0\0\x22")
_FIXED_SIZE_FRAME = b"\xff\xf8"

_HEAD = struct.Struct("<5sBqIIIB")
_CAPTURE = b"OggS\0"
_CONTINUED, _FIRST, _LAST = 1, 2, 4
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
# The length of a frame, by the configuration that an Opus packet starts with.
_OPUS_SAMPLES = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4
_COMMENT_MARK = re.compile(b"\3vorbis|OpusTags")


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


def replace_flac_header(file: BinaryIO, start: int, blocks: bytes) -> None:
    """Make a file of the stream at `start`, with `blocks` in the room that was left before it."""
    stream_info, *_ = read_blocks(file, start)
    header = b"fLaC" + pack_blocks([stream_info]) + blocks
    padding = bytes(file.tell() - len(header) - 4)
    write_at(file, 0, header + pack_blocks([(0x80 | PADDING, padding)]))


def flac_outline(file: BinaryIO) -> Outline:
    """It is plain if it is one stream, whose last frame is the last that its header counts."""
    bounds = [*occurrences(file, _FLAC_START), file.seek(0, os.SEEK_END)]
    parts = [Part(start, stop) for start, stop in pairwise(bounds)]
    if len(parts) != 1:
        return Outline("flac", parts, plain=not parts)
    info, *_ = (body for _, body in read_blocks(file))
    size, frames = int.from_bytes(info[2:4]), int.from_bytes(info[13:18]) % (1 << 36)
    first = file.read(4)
    if not (size and frames and first.startswith(_FIXED_SIZE_FRAME) and len(first) == 4):
        return Outline("flac", parts, plain=True)
    tail, last = read_at(file, -max(2 * int.from_bytes(info[7:10]), 1 << 16)), (frames - 1) // size
    agrees = _has_frame(tail, first, last) and not _has_frame(tail, first, last + 1)
    return Outline("flac", parts, plain=agrees)


def _has_frame(content: bytes, first: bytes, number: int) -> bool:
    """With the rate and depth of the `first` frame. Numbers are coded as letters are in UTF-8."""
    coded = chr(min(number, sys.maxunicode)).encode(errors="surrogatepass")
    heads = re.findall(_FIXED_SIZE_FRAME + b"(?=(..)" + re.escape(coded) + b")", content, re.DOTALL)
    return any(not (int.from_bytes(head) ^ int.from_bytes(first[2:])) & 0x0F0F for head in heads)


@dataclass(frozen=True)
class Page:
    flags: int
    granule: int
    serial: int
    number: int
    lacing: bytes
    body: bytes

    @property
    def size(self) -> int:
        return _HEAD.size + len(self.lacing) + len(self.body)

    def packets(self) -> list[bytes]:
        """Those that end on it. The first may have begun on an earlier page."""
        segments = zip(self.lacing, accumulate(self.lacing), strict=True)
        ends = [end for size, end in segments if size < 255 and end <= len(self.body)]
        return [self.body[start:end] for start, end in pairwise([0, *ends])]

    def pack(self) -> bytes:
        fields = (self.flags, self.granule, self.serial, self.number, 0, len(self.lacing))
        blank = _HEAD.pack(_CAPTURE, *fields) + self.lacing + self.body
        # Ogg's checksum is zlib's with every bit mirrored, and without the inversions.
        mirrored = zlib.crc32(blank.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
        return blank[:22] + mirrored.to_bytes(4).translate(_MIRRORED) + blank[26:]


def _unchecked_page(file: BinaryIO, at: int) -> Page | None:
    head = read_at(file, at, _HEAD.size)
    if len(head) < _HEAD.size or not head.startswith(_CAPTURE):
        return None
    _, flags, granule, serial, number, _, segments = _HEAD.unpack(head)
    lacing = file.read(segments)
    return Page(flags, granule, serial, number, lacing, file.read(sum(lacing)))


def read_pages(file: BinaryIO) -> Iterator[tuple[int, Page]]:
    """Every sound page, with its position."""
    at: int | None = 0
    while at is not None:
        page = _unchecked_page(file, at)
        if page and page.pack().startswith(read_at(file, at, _HEAD.size)):
            yield at, page
            at += page.size
        else:
            at = next(occurrences(file, re.compile(_CAPTURE), at + 1), None)


def _packets(file: BinaryIO) -> Iterator[tuple[bytes, Page]]:
    """Each with the page on which it ends."""
    begun: list[bytes] = []
    for _, page in read_pages(file):
        for packet in (ended := page.packets()):
            yield b"".join([*begun, packet]), page
            begun.clear()
        begun.append(page.body[sum(map(len, ended)) :])


def _lacing(packet: bytes) -> bytes:
    return b"\xff" * (len(packet) // 255) + bytes([len(packet) % 255])


def ogg_comments(file: BinaryIO) -> bytes | None:
    """The comments of a Vorbis or Opus stream, in the form that FLAC has them in."""
    for packet, _ in islice(_packets(file), 2):
        if mark := _COMMENT_MARK.match(packet):
            return packet[mark.end() :]
    return None


def ogg_layout(file: BinaryIO, channels: int) -> ChannelLayout:
    """Vorbis always means loudspeakers. Opus says by its channel mapping family what it means."""
    identity = next((packet for packet, _ in _packets(file)), b"")
    family = int.from_bytes(identity[18:19]) if identity.startswith(b"OpusHead") else 1
    if family in (2, 3):
        return AMBIX
    return ChannelLayout(IMPLIED_MASKS.get(channels, 0) if family == 1 else 0)


def copy_ogg(
    source: BinaryIO, target: BinaryIO, comments: bytes, rate: int, layout: ChannelLayout
) -> None:
    """Copy one stream, and state the `rate` of Vorbis, or the `layout` of unlabelled Opus."""
    packets = _packets(source)
    identity, first = next(packets)
    if identity.startswith(b"OpusHead"):
        headers, (_, last) = [b"OpusTags" + comments], next(packets)
        if identity[18]:
            family = 2 if layout.ambix else 1 if layout.is_implied(identity[9]) else 255
            first = replace(first, body=identity[:18] + bytes([family]) + identity[19:])
    else:
        _, (setup, last) = islice(packets, 2)
        headers = [b"\3vorbis" + comments + b"\1", setup]
        first = replace(first, body=identity[:12] + rate.to_bytes(4, "little") + identity[16:])
    pages = [first]
    for packet in headers:
        lacing = _lacing(packet)
        for at in range(0, len(lacing), 255):
            granule = 0 if at + 255 >= len(lacing) else -1
            content = lacing[at : at + 255], packet[255 * at : 255 * (at + 255)]
            pages.append(Page(_CONTINUED * (at > 0), granule, first.serial, len(pages), *content))
    target.writelines(page.pack() for page in pages)
    for _, page in read_pages(source):
        if page.number > last.number:
            target.write(replace(page, number=page.number - last.number - 1 + len(pages)).pack())


def ogg_outline(file: BinaryIO) -> Outline:
    """A part for each link. It is plain if it is one stream, whose pages and clock skip nothing."""
    parts: list[Part] = []
    expected: dict[int, int] = {}
    identity, granule, is_even, origin = b"", 0, True, None
    for at, page in read_pages(file):
        if page.flags & _FIRST and (not parts or granule or page.serial in expected):
            parts.append(Part(at, at))
            expected, identity, granule = {}, page.body, 0
        elif not parts:
            continue
        lost = page.number - expected.get(page.serial, page.number)
        # A broadcast that was joined late also lacks its first pages, but has no junk for them.
        if len(parts) == 1 and not granule and 0 < lost <= (at - parts[0].stop) / _HEAD.size:
            origin = 0.0
        expected[page.serial] = page.number + 1
        skips = 0 < granule < page.granule - _most_samples(page, identity)
        is_even = is_even and not lost and not skips and len(expected) == 1
        granule = page.granule if page.granule > 0 else granule
        parts[-1].stop, last = at + page.size, page
    if not parts:
        return Outline("ogg", parts, plain=True)
    end = parts[-1]
    is_whole = bool(last.flags & _LAST) or end.stop == file.seek(0, os.SEEK_END)
    if not is_whole:
        end.tail = _salvaged(file, end.stop, identity, granule)
    elif lost:  # FFmpeg keeps the time after lost pages, but not that of a closing one
        end.stop, end.tail = end.stop - last.size, replace(last, flags=last.flags & ~_LAST).pack()
    plain = is_whole and is_even and len(parts) == 1
    return Outline("ogg", parts, plain, cut_short=not is_whole, origin=origin)


def _most_samples(page: Page, identity: bytes) -> float:
    """How far a page can move the clock. If it moves further, the recorder left a stretch out."""
    if identity.startswith(b"\1vorbis") and len(identity) > 28:
        return (len(page.lacing) - page.lacing.count(255)) * 2 ** (identity[28] >> 4) / 2
    if not identity.startswith(b"OpusHead") or page.flags & _CONTINUED:
        return math.inf
    samples = 0
    for packet in filter(None, page.packets()):
        code = packet[0] & 3
        count = packet[1] & 0x3F if code == 3 and len(packet) > 1 else min(code + 1, 2)
        samples += count * _OPUS_SAMPLES[packet[0] >> 3]
    return samples


def _salvaged(file: BinaryIO, at: int, identity: bytes, granule: int) -> bytes:
    """A page of the whole packets in one that is cut short. A page can hold a second of sound."""
    page = _unchecked_page(file, at)
    if not page or len(page.body) == sum(page.lacing) or not (whole := page.packets()):
        return b""
    page = replace(page, flags=page.flags & _CONTINUED, lacing=b"".join(map(_lacing, whole)))
    samples = _most_samples(page, identity) if identity.startswith(b"OpusHead") else math.inf
    granule = granule + int(samples) if samples < math.inf else -1
    return replace(page, granule=granule, body=b"".join(whole)).pack()
