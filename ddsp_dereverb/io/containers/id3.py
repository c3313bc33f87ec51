"""ID3 tags: versions 2.2 to 2.4 are read, and 2.4 is written."""

import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO

from ddsp_dereverb.io.containers.views import read_at

Frame = tuple[str, bytes]
Change = Callable[[str, bytes], bytes]
PICTURES = ("APIC", "PIC")
_ENCODINGS = ("latin-1", "utf-16", "utf-16-be", "utf-8")
# A text with its terminator, in letters of one byte and of two.
_NARROW = re.compile(rb"([^\0]*)\0?")
_WIDE = re.compile(rb"((?:[^\0].|\0[^\0])*+).{0,2}", re.DOTALL)
_SHORT_NAMES = {
    **{"TT2": "TIT2", "TP1": "TPE1", "TP2": "TPE2", "TAL": "TALB", "TYE": "TYER", "TCO": "TCON"},
    **{"TCR": "TCOP", "TRK": "TRCK", "TCM": "TCOM", "TPA": "TPOS", "TRC": "TSRC", "TXX": "TXXX"},
    **{"COM": "COMM", "ULT": "USLT"},
}
_WITH_LANGUAGE = ("COMM", "USLT")
_LABELLED = ("TXXX", *_WITH_LANGUAGE)
_UNSYNCHRONISED, _EXTENDED, _FOOTER = 0x80, 0x40, 0x10


def _from_seven_bits(size: bytes) -> int:
    return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(reversed(size)))


def _to_seven_bits(size: int) -> bytes:
    return bytes(size >> 7 * place & 0x7F for place in (3, 2, 1, 0))


def tag_size(head: bytes) -> int:
    """The length of the version 2 tag that starts with these bytes, or 0 if there is none."""
    if len(head) < 10 or head[:3] != b"ID3" or head[3] not in (2, 3, 4) or max(head[6:10]) > 127:
        return 0
    return 10 + _from_seven_bits(head[6:10]) + (10 if head[5] & _FOOTER else 0)


def after_tags(file: BinaryIO, at: int = 0) -> int:
    """The position after any version 2 tags at `at`."""
    while size := tag_size(read_at(file, at, 10)):
        at += size
    return at


def body_of(tag: bytes) -> bytes:
    """The frames of a whole tag, packed."""
    if not tag_size(tag):
        raise ValueError("not an ID3 tag")
    version, flags, body = tag[3], tag[5], tag[10 : tag_size(tag)]
    if flags & _UNSYNCHRONISED and version < 4:
        body = body.replace(b"\xff\0", b"\xff")
    if flags & _EXTENDED:
        body = body[_from_seven_bits(body[:4]) if version == 4 else 4 + int.from_bytes(body[:4]) :]
    return body


def rewritten(tag: bytes, change: Change) -> bytes:
    """A tag of the same version. `change` gives each frame's content, or nothing to drop it."""
    if (body := _changed(old := body_of(tag), tag[3], change)) == old:
        return tag
    flags = tag[5] & _UNSYNCHRONISED if tag[3] == 4 else 0
    return body and tag[:5] + bytes([flags]) + _to_seven_bits(len(body)) + body


def _changed(old: bytes, version: int, change: Change, is_nested: bool = False) -> bytes:
    body, is_changed = b"", False
    for name, content, stored in frames_in(old, version):
        if name == "CHAP" and not is_nested:
            _, frames = split_chapter(content)
            new = content.removesuffix(frames) + _changed(frames, version, change, is_nested=True)
        else:
            new = change(name, content)
        if new != content:
            size = _to_seven_bits(len(new)) if version == 4 else len(new).to_bytes(4)
            head = stored[:3] + size[1:] if version == 2 else stored[:4] + size + bytes(2)
            stored, is_changed = new and head + new, True
        body += stored
    return body if is_changed else old


def frames_in(body: bytes, version: int) -> Iterator[tuple[str, bytes, bytes]]:
    """Each frame's name and content, and its bytes. Raises `ValueError` where it is damaged."""
    width, header = (3, 6) if version == 2 else (4, 10)
    at = 0
    while at + header <= len(body) and body[at : at + width].rstrip().isalnum():
        name, stated = body[at : at + width].decode(), body[at + width : at + 2 * width]
        size = int.from_bytes(stated)
        # Some writers of 2.4 use the plain sizes of 2.3.
        if version == 4 and max(stated) < 128:
            end = at + header + _from_seven_bits(stated)
            if body[end : end + 4].isalnum() or not body[end : end + 10].strip(b"\0"):
                size = _from_seven_bits(stated)
        content = body[at + header : at + header + size]
        if len(content) < size:
            raise ValueError("an ID3 frame is cut short")
        if version > 2:
            content = _plain(content, body[at + 9], version)
        if content:
            yield _SHORT_NAMES.get(name, name), content, body[at : at + header + size]
        at += header + size


def _plain(content: bytes, flags: int, version: int) -> bytes:
    if version == 4:
        content = content.replace(b"\xff\0", b"\xff") if flags & 2 else content
        skipped, compressed = 4 * (flags & 1) + bool(flags & 0x40), flags & 8
    else:
        skipped, compressed = 4 * bool(flags & 0x80) + bool(flags & 0x20), flags & 0x80
    try:
        content = content[skipped:]
        return zlib.decompressobj().decompress(content, 1 << 26) if compressed else content
    except zlib.error as error:
        raise ValueError("an ID3 frame is damaged") from error


def _each_text(content: bytes, encoding: int) -> Iterator[tuple[str, int]]:
    """Each with the position after its terminator."""
    if encoding >= len(_ENCODINGS):
        raise ValueError("unknown text encoding")
    for found in (_WIDE if encoding in (1, 2) else _NARROW).finditer(content):
        if found[0]:
            yield found[1].decode(_ENCODINGS[encoding], "replace"), found.end()


def take_text(content: bytes, encoding: int = 0) -> tuple[str, bytes]:
    """The text up to its terminator, and what follows."""
    text, after = next(_each_text(content, encoding), ("", 0))
    return text, content[after:]


def texts(name: str, body: bytes) -> tuple[str, list[str]] | None:
    """The label that a frame of text may have, and its values. None for other frames."""
    if name[0] != "T" and name not in _WITH_LANGUAGE:
        return None
    found = [text for text, _ in _each_text(body[4 if name in _WITH_LANGUAGE else 1 :], body[0])]
    return ("".join(found[:1]), found[1:]) if name in _LABELLED else ("", found)


def with_texts(name: str, body: bytes, label: str, values: list[str]) -> bytes:
    """The `body` of a frame with other values."""
    head = body[: 4 if name in _WITH_LANGUAGE else 1]
    return head + encoded([label] * (name in _LABELLED) + values, body[0])


def split_picture(name: str, body: bytes) -> tuple[bytes, str, bytes]:
    """Its encoding, format and type; its description; and its data."""
    start = 5 if name == "PIC" else body.find(b"\0", 1) + 2
    return body[:start], *take_text(body[start:], body[0])


def split_chapter(body: bytes) -> tuple[bytes, bytes]:
    """Its start and end, and the frames within it."""
    _, content = take_text(body)
    return content[:8], content[16:]


def encoded(values: list[str], encoding: int) -> bytes:
    return b"".join(f"{value}\0".encode(_ENCODINGS[encoding], "replace") for value in values)


def pack_text(*values: str) -> bytes:
    """In UTF-8, after the byte that says so."""
    return b"\3" + "\0".join(values).encode(errors="replace")


def pack_frames(frames: Iterable[Frame]) -> bytes:
    return b"".join(
        name.encode() + _to_seven_bits(len(body)) + bytes(2) + body for name, body in frames
    )


def pack_tag(frames: Iterable[Frame]) -> bytes:
    """A whole tag, or nothing if there are no frames."""
    body = pack_frames(frames)
    return body and b"ID3\4\0\0" + _to_seven_bits(len(body)) + body
