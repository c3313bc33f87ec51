"""Two things in Matroska that PyAV cannot reach: ordered chapters, and the picture's shape."""

import os
from collections.abc import Iterator
from fractions import Fraction
from typing import BinaryIO, NamedTuple

_SEGMENT, _TRACKS, _CHAPTERS = 0x18538067, 0x1654AE6B, 0x1043A770
_EDITION, _ORDERED = 0x45B9, 0x45DD
_ENTRY, _NAME, _VIDEO, _VOID = 0xAE, 0x536E, 0xE0, 0xEC
_WIDTH, _HEIGHT, _SHOWN_WIDTH, _SHOWN_HEIGHT, _SHOWN_UNIT = 0xB0, 0xBA, 0x54B0, 0x54BA, 0x54B2
# A track whose title ends in this has room for its shape, so that nothing after it has to move.
ROOM_FOR_SHAPE = " " * 64


class _Element(NamedTuple):
    kind: int
    start: int
    content: int
    stop: int


def _number(file: BinaryIO) -> tuple[int, int]:
    """A number that states its own length, and the bit of it that does so."""
    first = file.read(1) or b"\0"
    size = 9 - first[0].bit_length()
    return int.from_bytes(first + file.read(size - 1)), 1 << 7 * size


def _children(file: BinaryIO, parent: _Element) -> Iterator[_Element]:
    at = parent.content
    while at < parent.stop:
        file.seek(at)
        (kind, _), (size, mark) = _number(file), _number(file)
        if size < mark:
            return
        element = _Element(kind, at, file.tell(), min(file.tell() + size - mark, parent.stop))
        yield element
        at = element.stop


def _find(file: BinaryIO, *path: int) -> list[_Element]:
    found = [_Element(0, 0, 0, file.seek(0, os.SEEK_END))]
    for kind in path:
        found = [each for parent in found for each in _children(file, parent) if each.kind == kind]
    return found


def _read(file: BinaryIO, start: int, stop: int) -> bytes:
    file.seek(start)
    return file.read(stop - start)


def _pack(kind: int, content: bytes) -> bytes:
    return kind.to_bytes(4).lstrip(b"\0") + (1 << 14 | len(content)).to_bytes(2) + content


def has_ordered_chapters(file: BinaryIO) -> bool:
    """They tell a player which parts to play, as an edit list does."""
    flags = _find(file, _SEGMENT, _CHAPTERS, _EDITION, _ORDERED)
    return any(any(_read(file, flag.content, min(flag.stop, flag.content + 8))) for flag in flags)


def write_shapes(file: BinaryIO, pixel_shapes: list[Fraction]) -> None:
    """Give each track that has `ROOM_FOR_SHAPE` its pixels' ratio of width to height."""
    shapes, room = iter(pixel_shapes), ROOM_FOR_SHAPE.encode()
    for entry in _find(file, _SEGMENT, _TRACKS, _ENTRY):
        parts = list(_children(file, entry))
        own = {each.kind: each for each in parts}
        name = _read(file, *own[_NAME][2:]) if _NAME in own and _VIDEO in own else b""
        if not name.endswith(room):
            continue
        content = b"".join(
            _read(file, each.start, each.stop) for each in parts if each.kind not in (_NAME, _VIDEO)
        )
        content += _pack(_VIDEO, _shaped(file, own[_VIDEO], next(shapes)))
        content += _pack(_NAME, name.removesuffix(room)) if name != room else b""
        file.seek(entry.content)
        file.write(content + _pack(_VOID, bytes(entry.stop - entry.content - len(content) - 3)))


def _shaped(file: BinaryIO, video: _Element, pixel: Fraction) -> bytes:
    own = {each.kind: each for each in _children(file, video)}
    width, height = (int.from_bytes(_read(file, *own[kind][2:])) for kind in (_WIDTH, _HEIGHT))
    shape = (pixel * width / height).limit_denominator(1 << 12)
    # Some players take the two for the size of their window.
    scale = -(-height // shape.denominator)
    shown = {_SHOWN_WIDTH: scale * shape.numerator, _SHOWN_HEIGHT: scale * shape.denominator}
    kept = (each for each in own.values() if each.kind not in (*shown, _SHOWN_UNIT))
    content = b"".join(_read(file, each.start, each.stop) for each in kept)
    return content + b"".join(_pack(kind, size.to_bytes(4)) for kind, size in shown.items())
