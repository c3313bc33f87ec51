"""Parts of a file, as files of their own."""

import io
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO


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


@dataclass
class Part:
    """Bytes that can be decoded on their own, between `header` and `tail`.

    It is a recording of its own, unless it carries on the part before after `lost` seconds.
    """

    start: int
    stop: int
    header: bytes = b""
    lost: float | None = None
    tail: bytes = b""

    def view(self, file: BinaryIO) -> Any:
        return FileView(file, self.header, self.start, self.stop - self.start, self.tail)


@dataclass(frozen=True)
class Outline:
    """The parts of a file, in FFmpeg's `format`. If it is `plain`, libsndfile misses none of it.

    One unbroken row of frames has its length in `seconds`, and the positions of `marks`, which are
    `spacing` seconds apart. The frames up to the first mark can go on from any other.
    `origin` is the time stamp at which the sound began, if its opening is lost.
    """

    format: str
    parts: list[Part]
    plain: bool
    cut_short: bool = False
    seconds: float = 0.0
    marks: Sequence[int] = ()
    spacing: float = 0.0
    origin: float | None = None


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
