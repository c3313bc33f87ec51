"""The mark that tells our outputs from originals, where no player looks.

It can hold a record, ten letters and digits that stand for what the output was made from, and how.
"""

import os
import re
import struct
from pathlib import Path
from typing import BinaryIO

from ddsp_dereverb.io.containers.frames import end_of_xing
from ddsp_dereverb.io.containers.views import read_at, write_at

MADE_BY = "made by ddsp-dereverb"
_MARK = re.compile(MADE_BY.encode() + rb"(?: ([0-9a-z]{10}))?")
# An MP3 has room for 15 bytes outside its tag, which stays as the source has it.
_MP3_MARK, _MP3_ROOM = re.compile(rb"ddsp-dereverb|ddsp:([0-9a-z]{10})"), 15
_SIZE = 32
_WAVE64_JUNK = b"junk" + bytes.fromhex("f3acd3118cd100c04f8edb8a") + struct.pack("<Q", 24 + _SIZE)
WAVE64_ROOM = len(_WAVE64_JUNK) + _SIZE
# By FFmpeg's name for a container: how the padding starts that can hold a mark at its end.
PADDING_HEADS = {
    **dict.fromkeys(("mp4", "mov", "3gp"), struct.pack(">I4s", 8 + _SIZE, b"free")),
    **dict.fromkeys(("matroska", "webm"), bytes([0xEC, 0x80 | _SIZE])),
    "avi": struct.pack("<4sI", b"JUNK", _SIZE),
    "vob": struct.pack(">IH", 0x1BE, _SIZE),
}


def mark(record: str) -> bytes:
    return f"{MADE_BY} {record}".encode().ljust(_SIZE)


def record_of(path: Path) -> str | None:
    """The record in a file's mark, "" if the mark has none, and None if there is no mark."""
    with path.open("rb") as file:
        if end := end_of_xing(file):
            found = _MP3_MARK.search(read_at(file, end - _MP3_ROOM, _MP3_ROOM))
        elif not (found := _MARK.search(read_at(file, -_SIZE))):
            # ASF and MXF have their tags in UTF-16.
            found = _MARK.search(read_at(file, 0, 1 << 14).replace(b"\0", b""))
    return found and (found[1] or b"").decode()


def mark_mp3(file: BinaryIO, record: str) -> None:
    if end := end_of_xing(file):
        write_at(file, end - _MP3_ROOM, f"ddsp:{record}".encode() if record else b"ddsp-dereverb")


def mark_caf(file: BinaryIO, record: str) -> None:
    """In the `free` chunk with which libsndfile fills its header."""
    at = 8
    while len(head := read_at(file, at, 12)) == 12 and not head.startswith(b"free"):
        at += 12 + int.from_bytes(head[4:])
    if int.from_bytes(head[4:]) >= _SIZE:
        write_at(file, at + 12, mark(record))


def mark_wave64(file: BinaryIO, record: str) -> None:
    """After the format, in a file that began at `WAVE64_ROOM`. At the end, it is read as sound."""
    size = file.seek(0, os.SEEK_END).to_bytes(8, "little")
    head = read_at(file, WAVE64_ROOM, 64)
    head += file.read(int.from_bytes(head[56:], "little") - 24)
    write_at(file, 0, head[:16] + size + head[24:] + _WAVE64_JUNK + mark(record))
