"""The chunks of WAV (RIFF, RIFX, RF64, BW64) and AIFF files. No size in a header is trusted."""

import os
import re
import struct
from dataclasses import dataclass, field
from typing import BinaryIO

SIZE_ELSEWHERE = 0xFFFFFFFF
_BYTE_ORDERS = {b"RIFF": "<", b"RF64": "<", b"BW64": "<", b"RIFX": ">", b"FORM": ">"}
_AUDIO_CHUNKS = {b"WAVE": b"data", b"AIFF": b"SSND", b"AIFC": b"SSND"}
_NAME = re.compile(rb"[\w(][\w ()-]{3}")
_APPENDED_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_MOST_CHUNKS = 10_000
# Fewer stray bytes than this after the samples are taken for padding, not for lost audio.
_PADDING = 512


@dataclass(frozen=True)
class Chunk:
    name: bytes
    start: int
    size: int

    def read(self, file: BinaryIO, limit: int) -> bytes:
        file.seek(self.start)
        return file.read(min(self.size, limit))


@dataclass
class ChunkTable:
    """Every chunk lies within the file. `repaired` says that the audio's stated size was wrong."""

    magic: bytes
    order: str
    chunks: list[Chunk] = field(default_factory=list)
    repaired: bool = False

    def find(self, name: bytes) -> Chunk | None:
        return next((chunk for chunk in self.chunks if chunk.name == name), None)


def pack_chunk(name: bytes, body: bytes, order: str) -> bytes:
    return struct.pack(f"{order}4sI", name, len(body)) + body + bytes(len(body) % 2)


def read_chunks(file: BinaryIO) -> ChunkTable | None:
    """The chunks up to the first that is damaged, or None for another kind of file."""
    end = file.seek(0, os.SEEK_END)
    file.seek(0)
    head = file.read(12)
    if head[:4] not in _BYTE_ORDERS or head[8:] not in _AUDIO_CHUNKS:
        return None
    table = ChunkTable(head[:4], _BYTE_ORDERS[head[:4]])
    audio_name, at = _AUDIO_CHUNKS[head[8:]], 12
    while len(table.chunks) < _MOST_CHUNKS and (chunk := _chunk_at(file, at, table.order)):
        if chunk.name == audio_name and not table.find(audio_name):
            stated = _stated_size(file, table, chunk)
            size = _true_size(file, Chunk(audio_name, chunk.start, stated), table.order, end)
            chunk, table.repaired = Chunk(audio_name, chunk.start, size), size != stated
        elif chunk.start + chunk.size > end:
            break
        table.chunks.append(chunk)
        at = _next_position(file, chunk, table.order)
    return table


def _chunk_at(file: BinaryIO, at: int, order: str) -> Chunk | None:
    file.seek(at)
    head = file.read(8)
    if len(head) < 8 or not _NAME.fullmatch(head[:4]):
        return None
    return Chunk(head[:4], at + 8, struct.unpack(f"{order}I", head[4:])[0])


def _next_position(file: BinaryIO, chunk: Chunk, order: str) -> int:
    """Chunks of odd size are followed by a pad byte, which some writers forget."""
    at = chunk.start + chunk.size
    return at + 1 if chunk.size % 2 and not _chunk_at(file, at, order) else at


def _stated_size(file: BinaryIO, table: ChunkTable, audio: Chunk) -> int:
    sizes = table.find(b"ds64")
    if audio.size == SIZE_ELSEWHERE and sizes and sizes.size >= 16:
        return int.from_bytes(sizes.read(file, 16)[8:], "little")
    return audio.size


def _true_size(file: BinaryIO, audio: Chunk, order: str, end: int) -> int:
    """A recorder that dies leaves a size of zero, of all ones, or from its last header update."""
    available = end - audio.start
    if audio.size >= available:
        return available
    at = _next_position(file, audio, order)
    following = _chunk_at(file, at, order)
    if following and following.start + following.size <= end:
        return audio.size
    if audio.size == 0:
        return available
    file.seek(4)
    stated_end = 8 + struct.unpack(f"{order}I", file.read(4))[0]
    if following and following.start + following.size <= stated_end < SIZE_ELSEWHERE:
        return audio.size  # the file was cut short within its closing metadata
    file.seek(at)
    if end - at < _PADDING or file.read(8).startswith(_APPENDED_TAGS):
        return audio.size
    file.seek(at)
    only_zeros = not any(piece.strip(b"\0") for piece in iter(lambda: file.read(1 << 16), b""))
    return audio.size if only_zeros else available
