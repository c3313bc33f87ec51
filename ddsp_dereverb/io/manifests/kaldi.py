"""Kaldi's data folder: a wav.scp, and the tables beside it."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from ddsp_dereverb.errors import InputError, Message, warn
from ddsp_dereverb.io.manifests.commands import source_of
from ddsp_dereverb.io.manifests.entry import (
    Entry,
    Source,
    Written,
    bad_line,
    file_name,
    locate,
    seconds,
)
from ddsp_dereverb.io.manifests.lines import line_writer, numbered_lines

SCP = "wav.scp"
_IN_ARCHIVE = re.compile(r"\.ark:\d+$")
_TO_THE_END = re.compile(r"-1(\.0*)?")

_UNKEYED = "feats_type"
# Such as ESPnet's spk1.scp, with the clean version of each recording.
_OF_FILES = r".*(?<!wav)\.scp"
_OF_RECORDINGS = rf"{_OF_FILES}|reco2(?!dur$).*"
# These describe the old samples, or count time from the start of the old recordings.
_STALE = r"(feats|cmvn|vad)\.scp|utt2num_frames|stm|ctm|rttm"
_TABLE = rf"segments|text|{_UNKEYED}|(utt2|spk2|reco2|text[._]).*|{_OF_FILES}|{_STALE}"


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


def _recording(scp: Path, number: int, key: str, rest: str) -> Entry:
    entry = Entry(scp, number, key, True)
    try:
        if not rest:
            raise bad_line("has one field", "give an id and then a path")
        source = source_of(rest) if rest.endswith("|") else Source(file_name(rest))
        if _IN_ARCHIVE.search(source.name):
            raise bad_line("points into a Kaldi archive", "write its audio to a file with wav-copy")
        entry.sources = (source,)
    except InputError as error:
        entry.fail(error)
    return entry


def _segments(scp: Path, segments: Path) -> Iterator[Entry]:
    # There can be millions of recordings, so each is held as one string, and its use as one byte.
    lines, twice, number = dict[str, str](), set(), 0
    for number, key, rest in rows(scp):
        if lines.setdefault(key, f"{number} {rest}").partition(" ")[2] != rest:
            twice.add(key)
    is_used = bytearray(number + 1)

    def recording(key: str) -> Entry:
        if key not in lines:
            raise bad_line(f"its recording {key} is nowhere in {scp}", "list it there")
        number, _, rest = lines[key].partition(" ")
        return _recording(scp, int(number), key, rest)

    for number, key, rest in rows(segments):
        entry, fields = Entry(segments, number, key, True), rest.split()
        try:
            _read_times(entry, fields)
            whole = recording(fields[0])
            is_used[whole.line] = True
            if whole.id in twice:
                raise bad_line(f"its recording {whole.id} has several files in {scp}", "keep one")
            if whole.error:
                raise InputError(whole.error.message)
            entry.sources = (whole.sources[0].picked(tuple(map(int, fields[3:])) or None),)
        except InputError as error:
            entry.fail(error)
        yield entry
    idle = 0
    for key, line in lines.items():
        if is_used[int(line.partition(" ")[0])]:
            continue
        if (whole := recording(key)).error:
            yield whole
        else:
            idle += 1
    if idle:
        cause = f"{idle} of its recordings are left out, having no usable line in {segments}"
        warn(Message("no_segments", cause).about(scp))


def _read_times(entry: Entry, fields: list[str]) -> None:
    """Of a recording, a start, an end, and perhaps a channel."""
    if len(fields) not in (3, 4) or not all(map(str.isdecimal, fields[3:])):
        raise bad_line("is not a segment", "give an id, a recording, a start and an end")
    entry.offset = seconds(fields[1], "start")
    if not _TO_THE_END.fullmatch(fields[2]):
        entry.duration = round(seconds(fields[2], "end") - entry.offset, 9)
        if entry.duration <= 0:
            raise bad_line(f"ends at {fields[2]} s, which is not after its start")


class DataFolder:
    """A wav.scp with its tables, which is read and written as a `Table` is."""

    def __init__(self, scp: Path) -> None:
        self.path, self.segments = scp, companion(scp, "segments")

    def entries(self, with_text: bool) -> Iterator[Entry]:
        scp, text = self.path, companion(self.path, "text")
        texts = {key: words for _, key, words in rows(text)} if text and with_text else {}
        recordings = (_recording(scp, *row) for row in rows(scp))
        for entry in _segments(scp, self.segments) if self.segments else recordings:
            entry.text = texts.get(entry.id)
            yield entry

    def _tables(self) -> tuple[dict[str, Path], list[str]]:
        """The ones to carry over, by their usual names, and the names of the others."""
        prefix = self.path.name.removesuffix(".gz").removesuffix(SCP)
        beside = self.path.parent.iterdir()
        names = {each.name.removesuffix(".gz").removeprefix(prefix) for each in beside}
        known = sorted(filter(re.compile(_TABLE).fullmatch, names))
        tables = {name: table for name in known if (table := companion(self.path, name))}
        is_stale = re.compile(f"{_STALE}|{_OF_RECORDINGS}" if self.segments else _STALE).fullmatch
        carried = {name: table for name, table in tables.items() if not is_stale(name)}
        return carried, list(filter(is_stale, tables))

    def files(self, folder: Path) -> dict[Path, Path]:
        return {folder / table.name: table for table in (self.path, *self._tables()[0].values())}

    def write(self, folder: Path, made: Iterable[tuple[Entry, Written]]) -> None:
        """Each utterance becomes a recording of its own."""
        (tables, stale), utterances = self._tables(), set()
        if stale:
            cause = f"lacks {', '.join(stale)}, which would describe the old files"
            warn(Message("not_carried", cause, "make them again if you need them").about(folder))
        with ExitStack() as files:
            # The first to be opened is the last to appear, when all its tables are there.
            sources = [self.path, self.segments or self.path]
            write_scp = files.enter_context(line_writer(folder / self.path.name, sources))
            timed = {
                name: files.enter_context(line_writer(folder / tables.pop(name).name, sources))
                for name in ("segments", "utt2dur", "reco2dur")
                if name in tables
            }
            for entry, written in made:
                recording = written.name if self.segments and entry.id in utterances else entry.id
                utterances.add(entry.id)
                write_scp(f"{recording} {written.path}")
                seconds = f"{written.seconds:.7f}".rstrip("0").rstrip(".")
                keys = {"segments": f"{entry.id} {recording} 0", "reco2dur": recording}
                for name, write_table in timed.items():
                    write_table(f"{keys.get(name, entry.id)} {seconds}")
            _copy(tables, folder, utterances)


def _copy(tables: dict[str, Path], folder: Path, utterances: set[str]) -> None:
    """Kaldi refuses a folder whose tables have utterances or speakers that the others lack."""
    speakers = None
    if "utt2spk" in tables:
        speakers = {speaker for _, key, speaker in rows(tables["utt2spk"]) if key in utterances}
    for name, table in tables.items():
        is_of_files = re.fullmatch(_OF_FILES, name)
        is_of_speakers = name.startswith("spk2") and not is_of_files
        kept = speakers if is_of_speakers else None if name == _UNKEYED else utterances
        with line_writer(folder / table.name, [table]) as write_table:
            for _, key, rest in rows(table):
                if name == "spk2utt":
                    rest = " ".join(filter(utterances.__contains__, rest.split()))
                elif is_of_files and os.path.lexists(place := locate(rest, table)):
                    rest = os.path.abspath(place)  # noqa: PTH100
                if (kept is None or key in kept) and (rest or name != "spk2utt"):
                    write_table(f"{key} {rest}".rstrip(" "))
