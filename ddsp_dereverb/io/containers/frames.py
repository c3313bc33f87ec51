"""MP3 and raw AAC: rows of frames with no clock, in which joints and losses show only as gaps."""

import functools
import os
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import BinaryIO, NamedTuple

from ddsp_dereverb.io.containers.id3 import after_tags
from ddsp_dereverb.io.containers.views import Outline, Part, occurrences, read_at

_SYNC = re.compile(rb"\xff(?=[\xe2-\xff])")
_TAG = re.compile(rb"ID3[\2-\4]\0|^TAG|APETAGEX")
_AAC_RATES = (96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000)
# By whether it is MPEG-1, and by layer.
_KILOBITS = {
    (True, 1): tuple(range(32, 449, 32)),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
# Fewer frames in a row can be chance.
_CONVINCING = 4
# Encoders differ by this much in how they count their frames.
_MISCOUNT = 2
# In frames. FFmpeg settles on those before the first mark how much of the start it skips.
_FIRST_MARK, _MARK_SPACING = 3, 128
# Without one of these in the Xing frame, libsndfile and FFmpeg start at different samples.
_GAPLESS = re.compile(rb"LAME|Lav[cf]")


class _Form(NamedTuple):
    """Layer 0 is AAC."""

    layer: int
    rate: int
    channels: int
    samples: int


@dataclass
class _Run:
    """Frames of one form that follow each other. `stated` is the count in an opening Xing frame."""

    start: int
    stop: int
    form: _Form
    stated: int | None
    count: int = 0
    marks: "array[int]" = field(default_factory=lambda: array("q"))


@functools.lru_cache(maxsize=4096)
def _parse(head: bytes) -> tuple[_Form, int] | None:
    """The form and the size in bytes of a frame, from its first four bytes or AAC's seven."""
    version, layer = head[1] >> 3 & 3, -(head[1] >> 1) & 3
    if head[0] != 0xFF or head[1] < 0xE0:
        return None
    if not layer:
        index, size = head[2] >> 2 & 15, int.from_bytes(head[3:6]) >> 5 & 0x1FFF
        if version < 2 or index >= len(_AAC_RATES) or size < 8:
            return None
        channels = int.from_bytes(head[2:4]) >> 6 & 7
        return _Form(0, _AAC_RATES[index], channels, 1024 * (1 + head[6] % 4)), size
    speed, index, padding = head[2] >> 4, head[2] >> 2 & 3, head[2] >> 1 & 1
    if version == 1 or speed in (0, 15) or index == 3:
        return None
    rate = (44100, 48000, 32000)[index] >> (2, 0, 1, 0)[version]
    samples = 384 if layer == 1 else 576 if layer == 3 and version != 3 else 1152
    slot = 4 if layer == 1 else 1
    slots = 125 * samples * _KILOBITS[version == 3, layer][speed - 1] // (rate * slot)
    return _Form(layer, rate, 1 if head[3] >> 6 == 3 else 2, samples), slot * (slots + padding)


def _frame_at(file: BinaryIO, at: int) -> tuple[_Form, int, int | None] | None:
    head = read_at(file, at, 48)
    if len(head) < 8 or not (parsed := _parse(head[: 4 if head[1] & 6 else 7])):
        return None
    form, stated = parsed[0], None
    if form.layer == 3:
        mark = 4 + ((9, 17), (17, 32))[form.samples == 1152][form.channels - 1]
        if head[mark : mark + 4] in (b"Xing", b"Info") and len(head) == 48:
            stated = int.from_bytes(head[mark + 8 : mark + 12]) if head[mark + 7] & 1 else 0
    return *parsed, stated


def end_of_xing(file: BinaryIO) -> int | None:
    """Where the opening Xing frame ends, if there is one. Its last 15 bytes are never used."""
    start = after_tags(file)
    frame = _frame_at(file, start)
    return start + frame[1] if frame and frame[2] is not None else None


def starts_run(file: BinaryIO, at: int) -> bool:
    forms = set()
    for _ in range(_CONVINCING):
        if not (frame := _frame_at(file, at)):
            return False
        forms.add(frame[0])
        at += frame[1]
    return len(forms) == 1


def _runs(file: BinaryIO, end: int) -> Iterator[_Run]:
    at = 0
    while True:
        at = after_tags(file, at)
        start = next((at for at in occurrences(file, _SYNC, at) if starts_run(file, at)), None)
        if start is None or not (frame := _frame_at(file, start)):
            return
        run = _Run(start, start, frame[0], frame[2], count=-(frame[2] is not None))
        while frame and frame[0] == run.form and run.stop + frame[1] <= end:
            if run.count % _MARK_SPACING == _FIRST_MARK:
                run.marks.append(run.stop)
            run.stop, run.count = run.stop + frame[1], run.count + 1
            frame = _frame_at(file, run.stop)
            is_xing = frame and frame[2] is not None
            if is_xing or (run.count == run.stated and starts_run(file, run.stop)):
                break
        yield run
        at = max(run.stop, start + 1)


def outline(file: BinaryIO) -> Outline:
    """A part for each run. Junk between two runs of one recording stands for frames it replaced."""
    recordings: list[list[_Run]] = []
    for run in _runs(file, file.seek(0, os.SEEK_END)):
        if recordings and _resumes(file, recordings[-1][-1], run):
            recordings[-1].append(run)
        else:
            recordings.append([run])
    if not recordings:
        return Outline("mp3", [], plain=False)
    parts, cut_short = [], False
    for runs in recordings:
        first, found = runs[0], sum(run.count for run in runs)
        size = sum(run.stop - run.start for run in runs) / max(found, 1)
        lost = [(b.start - a.stop) / size for a, b in pairwise(runs)]
        missing = (first.stated or 0) - found
        # Where bytes were dropped, only the header knows how many. A large lack is a lost end.
        if lost and 0 < missing < 1.5 * sum(lost) + found / 25:
            lost = [missing * each / sum(lost) for each in lost]
        cut_short = missing - sum(lost) > _MISCOUNT
        seconds = first.form.samples / first.form.rate
        parts.append(Part(first.start, first.stop))
        for run, frames in zip(runs[1:], lost, strict=True):
            parts.append(Part(run.start, run.stop, lost=round(frames) * seconds))
    is_aac = recordings[0][0].form.layer == 0
    cut_short = cut_short or (is_aac and _frame_at(file, parts[-1].stop) is not None)
    kind = "aac" if is_aac else "mp3"
    if len(parts) > 1:
        return Outline(kind, parts, False, cut_short)
    # Without a stated length, libsndfile stops at one that it guesses from the first frame.
    opening = read_at(file, first.start, 192)
    plain = bool(first.stated and not cut_short and _GAPLESS.search(opening))
    marks = found * seconds, first.marks, _MARK_SPACING * seconds
    return Outline(kind, parts, plain, cut_short, *marks)


def _resumes(file: BinaryIO, before: _Run, run: _Run) -> bool:
    if run.stated is not None or run.form != before.form or run.start == before.stop:
        return False
    return not _TAG.search(read_at(file, before.stop, min(run.start - before.stop, 4096)))
