"""Read-only views of files that libsndfile would read only in part, or not at all."""

import io
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

from ddsp_dereverb.io.containers.chunks import ChunkTable, pack_chunk
from ddsp_dereverb.io.containers.id3 import after_tags
from ddsp_dereverb.io.containers.wave import LARGEST_RIFF, wave_header

# More than the ratio of the largest MP3 frame to the smallest.
_BIT_RATE_RANGE = 32


class FileView(io.RawIOBase):
    """`header`, then `size` bytes of `file` from `start` on, and then `tail`."""

    def __init__(
        self, file: BinaryIO, header: bytes, start: int, size: int, tail: bytes = b""
    ) -> None:
        self._file, self._header, self._tail, self._position = file, header, tail, 0
        self._shift, self._tail_start = start - len(header), len(header) + size
        self._end = self._tail_start + len(tail)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._end)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        stop = min(self._position + len(buffer), self._end)
        content = self._header[self._position : stop]
        start = self._position + len(content)
        if start < min(stop, self._tail_start):
            self._file.seek(start + self._shift)
            content += self._file.read(min(stop, self._tail_start) - start)
        if stop > self._tail_start:
            content += self._tail[max(start - self._tail_start, 0) : stop - self._tail_start]
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


class Stretched(FileView):
    """Reading on ends with the real file, but mpg123 may first look for a tag at the false end."""

    ran_out = False

    def readinto(self, buffer: Any) -> int:
        if self._position + len(buffer) != self._end:
            count = super().readinto(buffer)
            self.ran_out = count < len(buffer)
            return count
        buffer[:] = bytes(len(buffer))
        self._position = self._end
        return len(buffer)


@dataclass
class Part:
    """Bytes that can be decoded on their own, between `header` and `tail`.

    By default it is a recording of its own. If it carries on the part before, either its time
    stamps do so too (`resumes`), or `lost` seconds lie between the two.
    """

    start: int
    stop: int
    header: bytes = b""
    resumes: bool = False
    lost: float | None = None
    tail: bytes = b""

    def view(self, file: BinaryIO) -> Any:
        return FileView(file, self.header, self.start, self.stop - self.start, self.tail)


@dataclass(frozen=True)
class Outline:
    """The parts of a file, in FFmpeg's `format`. If it is `plain`, libsndfile misses none of it."""

    format: str
    parts: list[Part]
    plain: bool
    cut_short: bool = False


def occurrences(file: BinaryIO, pattern: re.Pattern[bytes], start: int = 0) -> Iterator[int]:
    """Where a pattern of up to 16 bytes is. The caller may move in the file meanwhile."""
    step = 1 << 16
    while True:
        file.seek(start)
        content = file.read(step + 16)
        yield from (start + hit.start() for hit in pattern.finditer(content) if hit.start() < step)
        if len(content) <= step:
            return
        start += step


def mended_wave(file: BinaryIO, table: ChunkTable) -> FileView | None:
    """The samples under a sound header, for BW64 and for a WAV that states a wrong size."""
    fmt, data = table.find(b"fmt "), table.find(b"data")
    if not (fmt and data and (table.repaired or table.magic == b"BW64")):
        return None
    before = pack_chunk(b"fmt ", fmt.read(file, 1024), table.order)
    if table.magic == b"RIFX":
        magic, size = table.magic, min(data.size, LARGEST_RIFF - len(before) - 16)
    else:
        magic, size = b"RIFF", data.size
    return FileView(file, wave_header(magic, before, size, frames=0), data.start, size)


def open_ended_mp3(file: BinaryIO) -> Stretched | None:
    """For an MP3 that does not state its length, a view that seems longer than it can be.

    libsndfile estimates the length from the first frame's bit rate, and stops reading there.
    """
    file.seek(after_tags(file))
    first = file.read(256)
    if b"Xing" in first or b"Info" in first:
        return None
    return Stretched(file, b"", 0, _BIT_RATE_RANGE * file.seek(0, os.SEEK_END))
