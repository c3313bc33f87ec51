"""Stretches of a file: finding them, walking through them, and reading them as files."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple


def read_at(file: BinaryIO, at: int, size: int = -1) -> bytes:
    """A negative `at` counts from the end."""
    file.seek(at if at >= 0 else max(file.seek(0, os.SEEK_END) + at, 0))
    return file.read(size)


def write_at(file: BinaryIO, at: int, content: bytes) -> None:
    file.seek(at)
    file.write(content)


class Span(NamedTuple):
    """A chunk, a box or an element. Its `head` comes before its content, which has a `start`."""

    kind: Any
    head: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def read(self, file: BinaryIO, limit: int = 1 << 62) -> bytes:
        return read_at(file, self.start, min(self.size, limit))


def spans(
    file: BinaryIO, parse: Callable[[bytes], tuple[Any, int, int]], parent: Span | None = None
) -> Iterator[Span]:
    """`parse` gives the kind, and the sizes of head and content, from the first 16 bytes."""
    at, end = (parent.start, parent.stop) if parent else (0, file.seek(0, os.SEEK_END))
    while at < end:
        kind, length, size = parse(read_at(file, at, 16))
        if size < 0 or at + length > end:
            return
        yield Span(kind, at, at + length, min(at + length + size, end))
        at += length + size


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


class View:
    """A part of a file, with as much of a file's interface as PyAV and soundfile ask for."""

    def __init__(self, file: BinaryIO, part: Part) -> None:
        self._file, self._part, self._position = file, part, 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        end = len(self._part.header) + self._part.stop - self._part.start + len(self._part.tail)
        self._position = max(offset + (0, self._position, end)[whence], 0)
        return self._position

    def read(self, size: int) -> bytes:
        part = self._part
        content = part.header[self._position :][:size]
        at = part.start + max(self._position - len(part.header), 0)
        if at < part.stop:
            content += read_at(self._file, at, min(size - len(content), part.stop - at))
        content += part.tail[max(at - part.stop, 0) :][: size - len(content)]
        self._position += len(content)
        return content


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
    while content := read_at(file, start, step + 16):
        yield from (start + hit.start() for hit in pattern.finditer(content) if hit.start() < step)
        start += step
