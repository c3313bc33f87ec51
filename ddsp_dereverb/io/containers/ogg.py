"""Ogg pages: the links of a chained file, lost pages, and the comment header."""

import math
import os
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, islice
from typing import BinaryIO

from ddsp_dereverb.io.containers.channels import AMBIX, IMPLIED_MASKS, ChannelLayout
from ddsp_dereverb.io.containers.views import Outline, Part, occurrences

_HEAD = struct.Struct("<5sBqIIIB")
_CAPTURE = b"OggS\0"
_CONTINUED, _FIRST, _LAST = 1, 2, 4
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
# The length of a frame, by the configuration that an Opus packet starts with.
_OPUS_SAMPLES = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4
_COMMENT_MARKS = (b"\3vorbis", b"OpusTags")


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

    def pack(self) -> bytes:
        fields = (self.flags, self.granule, self.serial, self.number, 0, len(self.lacing))
        blank = _HEAD.pack(_CAPTURE, *fields) + self.lacing + self.body
        # Ogg's checksum is zlib's with every bit mirrored, and without the inversions.
        mirrored = zlib.crc32(blank.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
        return blank[:22] + mirrored.to_bytes(4).translate(_MIRRORED) + blank[26:]


def _unchecked_page(file: BinaryIO, at: int) -> Page | None:
    file.seek(at)
    head = file.read(_HEAD.size)
    if len(head) < _HEAD.size or not head.startswith(_CAPTURE):
        return None
    _, flags, granule, serial, number, _, segments = _HEAD.unpack(head)
    lacing = file.read(segments)
    return Page(flags, granule, serial, number, lacing, file.read(sum(lacing)))


def _page_at(file: BinaryIO, at: int) -> Page | None:
    page = _unchecked_page(file, at)
    file.seek(at)
    return page if page and page.pack().startswith(file.read(_HEAD.size)) else None


def read_pages(file: BinaryIO) -> Iterator[tuple[int, Page]]:
    """Every sound page, with its position."""
    at: int | None = 0
    while at is not None:
        if page := _page_at(file, at):
            yield at, page
            at += page.size
        else:
            at = next(occurrences(file, re.compile(_CAPTURE), at + 1), None)


def _packets(file: BinaryIO) -> Iterator[tuple[bytes, Page]]:
    """Each with the page on which it ends."""
    packet = bytearray()
    for _, page in read_pages(file):
        at = 0
        for size in page.lacing:
            packet += page.body[at : at + size]
            at += size
            if size < 255:
                yield bytes(packet), page
                packet.clear()


def read_comments(file: BinaryIO) -> bytes | None:
    """The comments of a Vorbis or Opus stream, in the form that FLAC has them in."""
    for packet, _ in islice(_packets(file), 2):
        for mark in _COMMENT_MARKS:
            if packet.startswith(mark):
                return packet[len(mark) :]
    return None


def read_layout(file: BinaryIO, channels: int) -> ChannelLayout:
    """Vorbis always means loudspeakers. Opus says by its channel mapping family what it means."""
    identity = next((packet for packet, _ in _packets(file)), b"")
    family = int.from_bytes(identity[18:19]) if identity.startswith(b"OpusHead") else 1
    if family in (2, 3):
        return AMBIX
    return ChannelLayout(IMPLIED_MASKS.get(channels, 0) if family == 1 else 0)


def copy_with_comments(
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
        lacing = b"\xff" * (len(packet) // 255) + bytes([len(packet) % 255])
        for at in range(0, len(lacing), 255):
            granule = 0 if at + 255 >= len(lacing) else -1
            content = lacing[at : at + 255], packet[255 * at : 255 * (at + 255)]
            pages.append(Page(_CONTINUED * (at > 0), granule, first.serial, len(pages), *content))
    target.writelines(page.pack() for page in pages)
    for _, page in read_pages(source):
        if page.number > last.number:
            target.write(replace(page, number=page.number - last.number - 1 + len(pages)).pack())


def outline(file: BinaryIO) -> Outline:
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
    packets = len(page.lacing) - page.lacing.count(255)
    if identity.startswith(b"\1vorbis") and len(identity) > 28:
        return packets * 2 ** (identity[28] >> 4) / 2
    if not identity.startswith(b"OpusHead") or page.flags & _CONTINUED:
        return math.inf
    samples, at, starts = 0, 0, True
    for size in page.lacing:
        if starts and size:
            kind, code = page.body[at] >> 3, page.body[at] & 3
            count = page.body[at + 1] & 0x3F if code == 3 and size > 1 else min(code + 1, 2)
            samples += count * _OPUS_SAMPLES[kind]
        at, starts = at + size, size < 255
    return samples


def _salvaged(file: BinaryIO, at: int, identity: bytes, granule: int) -> bytes:
    """A page of the whole packets in one that is cut short. A page can hold a second of sound."""
    if not (page := _unchecked_page(file, at)):
        return b""
    ends = enumerate(zip(page.lacing, accumulate(page.lacing), strict=True), 1)
    whole = [(count, end) for count, (size, end) in ends if size < 255 and end <= len(page.body)]
    if not whole or len(page.body) == sum(page.lacing):
        return b""
    count, end = whole[-1]
    page = replace(page, flags=page.flags & _CONTINUED, lacing=page.lacing[:count])
    samples = _most_samples(page, identity) if identity.startswith(b"OpusHead") else math.inf
    granule = granule + int(samples) if samples < math.inf else -1
    return replace(page, granule=granule, body=page.body[:end]).pack()
