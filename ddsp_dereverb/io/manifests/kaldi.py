"""Kaldi's wav.scp, with the `segments` and `text` beside it."""

import re
from collections.abc import Iterator
from pathlib import Path

from ddsp_dereverb.errors import FileError, InputError, Message, warn
from ddsp_dereverb.io.manifests.commands import source_of
from ddsp_dereverb.io.manifests.entry import Entry, Source, bad_line, file_name, seconds
from ddsp_dereverb.io.manifests.lines import numbered_lines

SCP = "wav.scp"
_IN_ARCHIVE = re.compile(r"\.ark:\d+$")
_TO_THE_END = re.compile(r"-1(\.0*)?")


def companion(scp: Path, table: str) -> Path | None:
    """The table of that name which goes with `scp`: dev_wav.scp has dev_segments."""
    name = scp.name.removesuffix(".gz")
    if not name.endswith(SCP):
        return None
    name = name.removesuffix(SCP) + table
    return next(filter(Path.is_file, map(scp.with_name, (name, f"{name}.gz"))), None)


def rows(table: Path) -> Iterator[tuple[int, str, str]]:
    """The number, the key and the rest of each line."""
    for number, line in numbered_lines(table):
        key, *rest = line.split(None, 1) or [line]
        yield number, key, rest[0] if rest else ""


def entries(scp: Path, with_text: bool) -> Iterator[Entry]:
    segments, text = companion(scp, "segments"), companion(scp, "text")
    texts = {key: words for _, key, words in rows(text)} if text and with_text else {}
    for entry in _segments(scp, segments) if segments else (_recording(scp, *x) for x in rows(scp)):
        entry.text = texts.get(entry.id)
        yield entry


def _recording(scp: Path, number: int, key: str, rest: str) -> Entry:
    entry = Entry(scp, number, key, True)
    try:
        entry.sources = (_source(rest),)
    except InputError as error:
        entry.fail(error)
    return entry


def _source(rest: str) -> Source:
    if not rest:
        raise bad_line("has one field", "give an id and then a path")
    if rest.endswith("|"):
        return source_of(rest)
    if _IN_ARCHIVE.search(name := file_name(rest)):
        raise bad_line("points into a Kaldi archive", "write its audio to a file with wav-copy")
    return Source(name)


class _Recordings:
    """A wav.scp by its keys. There can be millions, so each line is held as one string."""

    def __init__(self, scp: Path) -> None:
        self._scp, self._lines, self._twice, number = scp, dict[str, str](), set[str](), 0
        for number, key, rest in rows(scp):
            if key not in self._lines:
                self._lines[key] = f"{number} {rest}"
            elif self._lines[key].partition(" ")[2] != rest:
                self._twice.add(key)
        self._used = bytearray(number + 1)

    def source(self, key: str) -> Source:
        if key not in self._lines:
            raise bad_line(f"its recording {key} is nowhere in {self._scp}", "list it there")
        number, _, rest = self._lines[key].partition(" ")
        self._used[int(number)] = True
        if key in self._twice:
            raise bad_line(f"its recording {key} has several files in {self._scp}", "keep one")
        try:
            return _source(rest)
        except InputError as error:
            raise FileError(f"{self._scp}:{number}", error.message) from None

    def unused(self) -> Iterator[Entry]:
        for key, line in self._lines.items():
            number, _, rest = line.partition(" ")
            if not self._used[int(number)]:
                yield _recording(self._scp, int(number), key, rest)


def _segments(scp: Path, segments: Path) -> Iterator[Entry]:
    recordings = _Recordings(scp)
    for number, key, rest in rows(segments):
        entry, fields = Entry(segments, number, key, True), rest.split()
        try:
            channels = _read_times(entry, fields)
            entry.sources = (recordings.source(fields[0]).picked(channels),)
        except InputError as error:
            entry.fail(error)
        yield entry
    idle = 0
    for recording in recordings.unused():
        if recording.error:
            yield recording
        else:
            idle += 1
    if idle:
        cause = f"{idle} of its recordings are left out, having no usable line in {segments}"
        warn(Message("no_segments", cause).about(scp))


def _read_times(entry: Entry, fields: list[str]) -> tuple[int, ...] | None:
    """Returns the channel, if the line has one."""
    if len(fields) not in (3, 4) or not all(map(str.isdecimal, fields[3:])):
        raise bad_line("is not a segment", "give an id, a recording, a start and an end")
    entry.offset = seconds(fields[1], "start")
    if not _TO_THE_END.fullmatch(fields[2]):
        entry.duration = round(seconds(fields[2], "end") - entry.offset, 9)
        if entry.duration <= 0:
            raise bad_line(f"ends at {fields[2]} s, which is not after its start")
    return tuple(map(int, fields[3:])) or None
