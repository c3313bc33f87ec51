"""Two things in Matroska that PyAV cannot reach: ordered chapters, and the picture's shape."""

from fractions import Fraction
from typing import BinaryIO

from ddsp_dereverb.io.containers.views import Span, read_at, spans, write_at

_SEGMENT, _TRACKS, _CHAPTERS = 0x18538067, 0x1654AE6B, 0x1043A770
_EDITION, _ORDERED = 0x45B9, 0x45DD
_ENTRY, _NAME, _VIDEO, _VOID = 0xAE, 0x536E, 0xE0, 0xEC
_WIDTH, _HEIGHT, _SHOWN_WIDTH, _SHOWN_HEIGHT, _SHOWN_UNIT = 0xB0, 0xBA, 0x54B0, 0x54BA, 0x54B2
# A track whose title ends in this has room for its shape, so that nothing after it has to move.
ROOM_FOR_SHAPE = " " * 64


def _element_head(head: bytes) -> tuple[int, int, int]:
    """The id, and the size after it, state their own lengths by their first bit that is set."""
    first = 9 - int.from_bytes(head[:1]).bit_length()
    second = 9 - int.from_bytes(head[first:][:1]).bit_length()
    size = int.from_bytes(head[first:][:second]) - (1 << 7 * second)
    return int.from_bytes(head[:first]), first + second, size


def _find(file: BinaryIO, parent: Span | None, kind: int, *path: int) -> list[Span]:
    found = [each for each in spans(file, _element_head, parent) if each.kind == kind]
    return [inner for each in found for inner in _find(file, each, *path)] if path else found


def _all_but(file: BinaryIO, parent: Span, *kinds: int) -> bytes:
    kept = (each for each in spans(file, _element_head, parent) if each.kind not in kinds)
    return b"".join(read_at(file, each.head, each.stop - each.head) for each in kept)


def _pack(kind: int, content: bytes) -> bytes:
    return kind.to_bytes(4).lstrip(b"\0") + (1 << 14 | len(content)).to_bytes(2) + content


def has_ordered_chapters(file: BinaryIO) -> bool:
    """They tell a player which parts to play, as an edit list does."""
    flags = _find(file, None, _SEGMENT, _CHAPTERS, _EDITION, _ORDERED)
    return any(any(flag.read(file, 8)) for flag in flags)


def write_shapes(file: BinaryIO, pixel_shapes: list[Fraction]) -> None:
    """Give each track that has `ROOM_FOR_SHAPE` its pixels' ratio of width to height."""
    shapes, room = iter(pixel_shapes), ROOM_FOR_SHAPE.encode()
    for entry in _find(file, None, _SEGMENT, _TRACKS, _ENTRY):
        name = b"".join(each.read(file) for each in _find(file, entry, _NAME))
        if name.endswith(room) and (videos := _find(file, entry, _VIDEO)):
            content = _all_but(file, entry, _NAME, _VIDEO)
            content += _pack(_VIDEO, _shaped(file, videos[0], next(shapes)))
            content += _pack(_NAME, name.removesuffix(room)) if name != room else b""
            content += _pack(_VOID, bytes(entry.size - len(content) - 3))
            write_at(file, entry.start, content)


def _shaped(file: BinaryIO, video: Span, pixel: Fraction) -> bytes:
    own = {each.kind: int.from_bytes(each.read(file)) for each in spans(file, _element_head, video)}
    shape = (pixel * own[_WIDTH] / own[_HEIGHT]).limit_denominator(1 << 12)
    # Some players take the two for the size of their window.
    scale = -(-own[_HEIGHT] // shape.denominator)
    shown = {_SHOWN_WIDTH: scale * shape.numerator, _SHOWN_HEIGHT: scale * shape.denominator}
    content = _all_but(file, video, *shown, _SHOWN_UNIT)
    return content + b"".join(_pack(kind, size.to_bytes(4)) for kind, size in shown.items())
