"""Finding out, without decoding, whether a file is several joined or has lost a stretch."""

import functools
import os
import re
from pathlib import Path
from typing import BinaryIO

from ddsp_dereverb.io.containers import flac, frames, ogg
from ddsp_dereverb.io.containers.id3 import after_tags
from ddsp_dereverb.io.containers.views import Outline, Part

_WAVE_START = re.compile(rb"RIFF....WAVE", re.DOTALL)


def file_state(path: Path) -> tuple[int, ...]:
    """A key for what has been learnt about a file, which a run opens several times."""
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def outline_of(path: Path, framed: bool = False) -> Outline:
    """`framed` says that it is MP3 or raw AAC, whatever it starts with."""
    return _outline(path, framed, file_state(path))


@functools.lru_cache(maxsize=1 << 14)
def _outline(path: Path, framed: bool, state: tuple[int, ...]) -> Outline:
    with path.open("rb") as file:
        start = file.seek(after_tags(file))
        head = file.read(12)
        if head.startswith(b"OggS"):
            return ogg.outline(file)
        if head.startswith(b"fLaC"):
            return flac.outline(file)
        if _WAVE_START.match(head):
            return _joined_waves(file, start)
        if framed or frames.starts_run(file, start):
            return frames.outline(file)
    return Outline("", [], plain=True)


def _joined_waves(file: BinaryIO, at: int) -> Outline:
    parts, end = [], file.seek(0, os.SEEK_END)
    file.seek(at)
    while _WAVE_START.match(head := file.read(12)):
        parts.append(Part(at, min(at + 8 + int.from_bytes(head[4:8], "little"), end)))
        at = file.seek(parts[-1].stop)
    return Outline("wav", parts if len(parts) > 1 else [], plain=len(parts) < 2)
