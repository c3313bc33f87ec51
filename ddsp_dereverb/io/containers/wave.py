"""The chunks of WAV (RIFF, RIFX, RF64, BW64) and its kin. No size in a header is trusted.

libsndfile drops broadcast metadata and channel masks, so WAV headers are made here.
"""

import os
import re
import struct
from dataclasses import dataclass, field
from typing import BinaryIO

from ddsp_dereverb.io.containers.id3 import after_tags
from ddsp_dereverb.io.containers.views import Outline, Part, Span, occurrences, read_at
from ddsp_dereverb.io.formats import STORED_BITS, AudioInfo, ChannelLayout

SIZE_ELSEWHERE = 0xFFFFFFFF
BYTE_ORDERS = {b"RIFF": "<", b"RF64": "<", b"BW64": "<", b"RIFX": ">", b"FORM": ">"}
_AUDIO_CHUNKS = {b"WAVE": b"data", b"AIFF": b"SSND", b"AIFC": b"SSND"}
_NAME = re.compile(rb"[\w(][\w ()-]{3}")
_NOT_ZERO = re.compile(rb"[^\0]")
_APPENDED_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_MOST_CHUNKS = 10_000
# Fewer stray bytes than this after the samples are taken for padding, not for lost audio.
_PADDING = 512

LARGEST_RIFF = SIZE_ELSEWHERE - 1
_PCM, _EXTENSIBLE = 1, 0xFFFE
_CODECS = {"FLOAT": 3, "DOUBLE": 3, "ALAW": 6, "ULAW": 7}
# The sub-format GUIDs, after their first field, which is the codec.
_SPEAKER_GUID = (0x0000, 0x0010, bytes.fromhex("800000aa00389b71"))
_AMBISONIC_GUID = (0x0721, 0x11D3, bytes.fromhex("8644c8c1ca000000"))


@dataclass
class ChunkTable:
    """Every chunk lies within the file. `repaired` says that the audio's stated size was wrong."""

    magic: bytes
    order: str
    chunks: list[Span] = field(default_factory=list)
    repaired: bool = False

    def find(self, name: bytes) -> Span | None:
        return next((chunk for chunk in self.chunks if chunk.kind == name), None)


def pack_chunk(name: bytes, body: bytes, order: str) -> bytes:
    return struct.pack(f"{order}4sI", name, len(body)) + body + bytes(len(body) % 2)


def read_chunks(file: BinaryIO) -> ChunkTable | None:
    """The chunks up to the first that is damaged, or None for another kind of file."""
    head = read_at(file, 0, 12)
    if head[:4] not in BYTE_ORDERS or head[8:] not in _AUDIO_CHUNKS:
        return None
    table, end = ChunkTable(head[:4], BYTE_ORDERS[head[:4]]), file.seek(0, os.SEEK_END)
    at = 12
    while len(table.chunks) < _MOST_CHUNKS and (chunk := _chunk_at(file, at, table.order)):
        if chunk.kind == _AUDIO_CHUNKS[head[8:]] and not table.find(chunk.kind):
            if chunk.size == SIZE_ELSEWHERE and (sizes := table.find(b"ds64")) and sizes.size >= 16:
                size = int.from_bytes(sizes.read(file, 16)[8:], "little")
                chunk = chunk._replace(stop=chunk.start + size)
            table.repaired = chunk.stop != end and _is_misstated(file, chunk, table.order, end)
            chunk = chunk._replace(stop=end) if table.repaired else chunk
        elif chunk.stop > end:
            break
        table.chunks.append(chunk)
        at = _next_position(file, chunk, table.order)
    return table


def _chunk_at(file: BinaryIO, at: int, order: str) -> Span | None:
    if len(head := read_at(file, at, 8)) < 8 or not _NAME.fullmatch(head[:4]):
        return None
    return Span(head[:4], at, at + 8, at + 8 + struct.unpack(f"{order}I", head[4:])[0])


def _next_position(file: BinaryIO, chunk: Span, order: str) -> int:
    """Chunks of odd size are followed by a pad byte, which some writers forget."""
    return chunk.stop + (chunk.size % 2 and not _chunk_at(file, chunk.stop, order))


def _is_misstated(file: BinaryIO, audio: Span, order: str, end: int) -> bool:
    """A recorder that dies leaves a size of zero, of all ones, or from its last header update."""
    if audio.stop > end:
        return True
    following = _chunk_at(file, at := _next_position(file, audio, order), order)
    if following and following.stop <= end:
        return False
    if not audio.size:
        return end - at > 1  # one byte is the padding of the whole
    stated_end = 8 + struct.unpack(f"{order}I", read_at(file, 4, 4))[0]
    if following and following.stop <= stated_end < SIZE_ELSEWHERE:
        return False  # the file was cut short within its closing metadata
    if end - at < _PADDING or read_at(file, at, 8).startswith(_APPENDED_TAGS):
        return False
    return any(occurrences(file, _NOT_ZERO, at))


def parse_layout(fmt: bytes, order: str) -> ChannelLayout:
    """The layout in the body of a `fmt ` chunk."""
    if len(fmt) < 40 or struct.unpack_from(f"{order}H", fmt)[0] != _EXTENSIBLE:
        return ChannelLayout()
    mask = struct.unpack_from(f"{order}I", fmt, 20)[0]
    return ChannelLayout(mask, ambisonic=fmt[32:40] == _AMBISONIC_GUID[2])


def format_chunks(info: AudioInfo, layout: ChannelLayout, order: str) -> bytes:
    """The `fmt ` chunk, and the `fact` chunk that all codecs but PCM require."""
    codec, bits = _CODECS.get(info.subtype, _PCM), STORED_BITS[info.subtype]
    frame = info.channels * bits // 8
    layout = ChannelLayout() if layout.ambix else layout  # WAV's flag means another order
    extensible = info.format == "WAVEX" or layout != ChannelLayout()
    fields = info.channels, info.rate, info.rate * frame, frame, bits
    fmt = struct.pack(f"{order}HHIIHH", _EXTENSIBLE if extensible else codec, *fields)
    if extensible:
        guid = _AMBISONIC_GUID if layout.ambisonic else _SPEAKER_GUID
        fmt += struct.pack(f"{order}HHIIHH8s", 22, bits, layout.mask, codec, *guid)
    elif codec != _PCM:
        fmt += bytes(2)
    fact = pack_chunk(b"fact", struct.pack(f"{order}I", min(info.frames, SIZE_ELSEWHERE)), order)
    return pack_chunk(b"fmt ", fmt, order) + (b"" if codec == _PCM else fact)


def wave_header(magic: bytes, before: bytes, size: int, frames: int, after: int = 0) -> bytes:
    """All that precedes `size` bytes of samples, which `after` bytes of chunks will follow.

    `before` holds the packed chunks that come first. RIFF becomes RF64 if it cannot hold it all.
    """
    total = 4 + len(before) + 8 + size + size % 2 + after
    if magic == b"RIFX" or (magic == b"RIFF" and total <= LARGEST_RIFF):
        head = struct.Struct(">4sI" if magic == b"RIFX" else "<4sI")
        return head.pack(magic, total) + b"WAVE" + before + head.pack(b"data", size)
    sizes = pack_chunk(b"ds64", struct.pack("<QQQI", total + 36, size, frames, 0), "<")
    start = struct.pack("<4sI4s", b"BW64" if magic == b"BW64" else b"RF64", SIZE_ELSEWHERE, b"WAVE")
    return start + sizes + before + struct.pack("<4sI", b"data", SIZE_ELSEWHERE)


def outline(file: BinaryIO) -> Outline:
    """A part for each of several files that were joined, or for samples that need a new header."""
    parts, at, end = [], after_tags(file), file.seek(0, os.SEEK_END)
    kind = "aiff" if read_at(file, at, 4) == b"FORM" else "wav"
    while (head := read_at(file, at, 28))[:4] in BYTE_ORDERS and head[8:12] in _AUDIO_CHUNKS:
        (size,) = struct.unpack_from(f"{BYTE_ORDERS[head[:4]]}I", head, 4)
        size = int.from_bytes(head[20:], "little") if head[12:16] == b"ds64" else size
        parts.append(Part(at, min(at + 8 + size, end)))
        at = parts[-1].stop
    if len(parts) > 1:
        return Outline(kind, parts, plain=False)
    if not (table := read_chunks(file)):
        return Outline(kind, [], plain=True, cut_short=_lacks_its_end(file, end))
    return Outline(kind, _mended(file, table), plain=True, cut_short=table.repaired)


def _lacks_its_end(file: BinaryIO, end: int) -> bool:
    """Of an AVI, whose length FFmpeg would fit to what is left of it."""
    at = 0
    while (chunk := _chunk_at(file, at, "<")) and chunk.kind == b"RIFF":
        at = _next_position(file, chunk, "<") if chunk.size < SIZE_ELSEWHERE else end
    return at > end + 1


def caf_outline(file: BinaryIO) -> Outline:
    """FFmpeg would likewise fit its length. A size of -1 means all the rest."""
    at, head, end = 8, b"", file.seek(0, os.SEEK_END)
    while at < end and not head.startswith(b"data"):
        head = read_at(file, at, 12)
        at += 12 + max(int.from_bytes(head[4:], signed=True), 0)
    return Outline("caf", [], plain=True, cut_short=at > end)


def _mended(file: BinaryIO, table: ChunkTable) -> list[Part]:
    """The samples under a sound header, for BW64 and for a WAV that states a wrong size."""
    fmt, data = table.find(b"fmt "), table.find(b"data")
    if not (fmt and data and (table.repaired or table.magic == b"BW64")):
        return []
    before = pack_chunk(b"fmt ", fmt.read(file, 1024), table.order)
    magic, size = b"RIFF", data.size
    if table.magic == b"RIFX":
        magic, size = table.magic, min(size, LARGEST_RIFF - len(before) - 16)
    return [Part(data.start, data.start + size, wave_header(magic, before, size, 0))]
