"""Read-only views of files that libsndfile would read only in part, or not at all."""

import io
import os
from typing import Any, BinaryIO

from ddsp_dereverb.io.containers.chunks import ChunkTable, pack_chunk
from ddsp_dereverb.io.containers.wave import LARGEST_RIFF, wave_header

# More than the ratio of the largest MP3 frame to the smallest.
_BIT_RATE_RANGE = 32


class FileView(io.RawIOBase):
    """`header`, and then `size` bytes of `file` from `start` on."""

    def __init__(self, file: BinaryIO, header: bytes, start: int, size: int) -> None:
        self._file, self._header, self._position = file, header, 0
        self._shift, self._end = start - len(header), len(header) + size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._end)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        stop = min(self._position + len(buffer), self._end)
        content = self._header[self._position : stop]
        start = self._position + len(content)
        if start < stop:
            self._file.seek(start + self._shift)
            content += self._file.read(stop - start)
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
    file.seek(0)
    head, start = file.read(10), 0
    if head.startswith(b"ID3"):
        start = 10 + sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:])))
    file.seek(start)
    first = file.read(256)
    if b"Xing" in first or b"Info" in first:
        return None
    return Stretched(file, b"", 0, _BIT_RATE_RANGE * file.seek(0, os.SEEK_END))
