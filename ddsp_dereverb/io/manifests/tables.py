"""Manifests with an entry in each row: JSON, CSV and the like, and plain lists of paths."""

import csv
import io
import json
import os
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice, pairwise, starmap, takewhile
from pathlib import Path
from typing import Any, TypeVar

from ddsp_dereverb.errors import FileError, InputError, Message, warn
from ddsp_dereverb.io.manifests import lhotse, lines, rows
from ddsp_dereverb.io.manifests.entry import Entry, Written, bad_line, is_file
from ddsp_dereverb.io.manifests.rows import PATH_KEYS, SUFFIX, Record, names_audio, plain

SAMPLED_ROWS = 20
_Item = TypeVar("_Item")
_Row = tuple[int, list[str]]
_AFTER_AUDIO = re.compile(rf"({SUFFIX}[\"']?)\s+")
_FAIRSEQ_LABELS = (".wrd", ".ltr", ".phn", ".km")


class Table(ABC):
    """A relative path is looked for in `folders` first. Without a `column`, each row tells."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.column: str | None = None
        # Common Voice has its audio in clips/.
        self.folders = [str(path.parent), str(path.parent / "clips")]

    @abstractmethod
    def _rows(self) -> Iterator[Entry]:
        """Each with its `record` or its `error`."""

    @abstractmethod
    def _lines(self, made: Iterator[tuple[Entry, Record]], folder: Path) -> Iterator[str]:
        """The text of a table in `folder` with these rows."""

    def _sample(self) -> list[Record]:
        return [entry.record for entry in _first(self._rows()) if entry.record]

    def entries(self, with_text: bool) -> Iterator[Entry]:
        for entry in self._rows():
            try:
                if entry.record is not None:
                    self._read(entry, entry.record)
            except InputError as error:
                entry.fail(error)
            yield entry

    def _read(self, entry: Entry, record: Record) -> None:
        if column := self.column or rows.nemo_column(record):
            rows.read(entry, record, column, self.folders)
        else:
            lhotse.read(entry, record)

    def files(self, folder: Path) -> dict[Path, Path]:
        """What `write` writes, each with the file that it follows."""
        return {folder / self.path.name: self.path}

    def write(self, folder: Path, made: Iterable[tuple[Entry, Written]]) -> None:
        """Under its own name, in place of what is there."""
        remarks, target = Counter[Message](), folder / self.path.name

        def rewritten(entry: Entry, written: Written) -> tuple[Entry, Record]:
            record = entry.record or {}
            if column := self.column or rows.nemo_column(record):
                remarks.update(rows.rewrite(entry, record, column, self.folders, written, folder))
            else:
                remarks.update(lhotse.rewrite(entry, record, written))
            return entry, record

        with lines.line_writer(target, [self.path]) as write:
            for line in self._lines(starmap(rewritten, made), folder):
                write(line)
        for remark, count in remarks.items():
            warn(remark.but(cause=f"in {count} line(s), {remark.cause}").about(target))


def _first(items: Iterator[_Item]) -> list[_Item]:
    """Damage among them is reported at its line, unless it is all there is."""
    first = list(islice(items, 1))
    with suppress(FileError):
        first.extend(islice(items, SAMPLED_ROWS - 1))
    return first


class Json(Table):
    """JSON Lines, or with `brackets` one array, or one object of rows by their ids."""

    def __init__(self, path: Path, column: str | None, brackets: str = "") -> None:
        super().__init__(path)
        self._brackets = brackets
        sample = self._sample()
        rows_tell = any(rows.nemo_column(each) or lhotse.is_lhotse(each) for each in sample)
        if column or (sample and not rows_tell):
            self.column = rows.find_column(path, sample, column)
        if self.column is None or rows.is_nemo(self.column):
            self.folders = []  # NeMo starts from the working folder

    def _rows(self) -> Iterator[Entry]:
        whole = lines.whole_json(self.path) if self._brackets else None
        items = lines.numbered_lines(self.path) if whole is None else enumerate(whole, 1)
        for number, item in items:
            entry = Entry(self.path, number)
            try:
                if isinstance(whole, dict):
                    entry.id, entry.has_id, item = item, True, whole[item]
                record = lines.parse_json(item) if whole is None else item
                if not isinstance(record, dict):
                    raise bad_line("is not a JSON object")
                entry.record = record
            except InputError as error:
                entry.fail(error)
            yield entry

    def _lines(self, made: Iterator[tuple[Entry, Record]], folder: Path) -> Iterator[str]:
        if self._brackets == "{}":
            texts = (_dumped({entry.id: record})[1:-1] for entry, record in made)
        else:
            texts = (_dumped(record) for _, record in made)
        if not self._brackets:
            return texts
        listed = (text + "," * bool(after) for text, after in pairwise(chain(texts, [""])))
        return chain(self._brackets[0], listed, self._brackets[1])


def _dumped(record: Record) -> str:
    try:
        (line := json.dumps(record, ensure_ascii=False)).encode(errors="surrogateescape")
    except UnicodeError:  # half of a pair, which only an escape can hold
        return json.dumps(record)
    return line


def _is_header(cells: list[str]) -> bool:
    return any(plain(cell) in PATH_KEYS for cell in cells)


def _cells(path: Path, delimiter: str) -> Iterator[tuple[int, list[str] | InputError]]:
    """Only commas and semicolons come with quoting: Common Voice's quotes are its sentences'."""
    if delimiter in ("", " "):
        for number, line in lines.numbered_lines(path):
            yield number, _AFTER_AUDIO.sub("\\1\n", line).split("\n") if delimiter else [line]
        return
    quoting: Any = csv.QUOTE_MINIMAL if delimiter in ",;" else csv.QUOTE_NONE
    reader = csv.reader(lines.all_lines(path), delimiter=delimiter, quoting=quoting, strict=True)
    while True:
        number = reader.line_num + 1
        try:
            if (cells := next(reader, None)) is None:
                return
            content = lines.content_of(delimiter.join(cells)).strip(f"{delimiter} ")
            # A header can look like a comment: NumPy's does, and one whose first column is "#".
            if content or (cells[1:] and (cells[0] == "#" or _is_header(cells))):
                yield number, cells
        except csv.Error as error:
            yield number, bad_line(f"cannot be read up to line {reader.line_num} ({error})")


def _first_rows(path: Path, delimiter: str) -> list[_Row]:
    return [(n, cells) for n, cells in _first(_cells(path, delimiter)) if isinstance(cells, list)]


def find_delimiter(path: Path) -> str | None:
    """The one that gives most rows alike, with audio files or their header among their cells."""
    counts = {}
    for delimiter in "\t|;, ":
        sample = [cells for _, cells in _first_rows(path, delimiter) if cells[1:]]
        telling = [cells for cells in sample if any(map(names_audio, cells)) or _is_header(cells)]
        if telling:
            counts[delimiter] = sum(len(cells) == len(telling[-1]) for cells in sample)
    return max(counts, key=counts.__getitem__, default=None)


def _header(path: Path, sample: list[_Row], delimiter: str) -> _Row:
    """Its line and its cells, or 0 and none. It is above the first row that names a file."""
    if delimiter in ("", " "):
        return sample[0] if not delimiter and sample and _is_header(sample[0][1]) else (0, [])

    def names_a_file(cell: str) -> bool:
        return names_audio(cell) or ("/" in cell and is_file(cell, path))

    above = list(takewhile(lambda row: not any(map(names_a_file, row[1])), sample))
    # Titles have fewer cells than the header.
    return max(
        above[:1] if above == sample else above,
        key=lambda row: (bool(row[1][1:]) and _is_header(row[1]), sum(map(bool, row[1]))),
        default=(0, []),
    )


class Delimited(Table):
    """Without a `delimiter`, a list of paths. Without a header, columns go by their numbers."""

    def __init__(self, path: Path, column: str | None, delimiter: str) -> None:
        super().__init__(path)
        self._delimiter, sample = delimiter, _first_rows(path, delimiter)
        self._start, self._header = _header(path, sample, delimiter)
        self._is_fairseq = delimiter == "\t" and len(self._header) == 1
        if self._is_fairseq:  # its first line is the folder of the audio
            self.folders = [self._header[0], str(path.parent / self._header[0])]
        elif not self._header:
            self.folders = []
        self._names = [] if self._is_fairseq else list(self._header)
        self.column = "1"
        if delimiter or self._names or column:
            self.column = rows.find_column(path, self._sample(), column)

    def _rows(self) -> Iterator[Entry]:
        for number, cells in _cells(self.path, self._delimiter):
            if number > self._start and cells != self._header:  # as where files were joined
                entry = Entry(self.path, number)
                if isinstance(cells, InputError):
                    entry.fail(cells)
                else:
                    entry.record = {}
                    for at, cell in enumerate(cells):
                        name = self._names[at] if at < len(self._names) else str(at + 1)
                        entry.record[f"{name} {at + 1}" if name in entry.record else name] = cell
                yield entry

    def _lines(self, made: Iterator[tuple[Entry, Record]], folder: Path) -> Iterator[str]:
        if self._header:
            yield str(folder.absolute()) if self._is_fairseq else self._joined(self._header)
        kept, column = set(), str(self.column)
        for entry, record in made:
            if self._is_fairseq:
                record[column] = os.path.relpath(record[column], folder)
                kept.add(entry.line - self._start)
            yield self._joined(map(str, record.values()))
        for target, labels in list(self.files(folder).items())[1:]:
            with lines.line_writer(target, [labels]) as write:
                for number, line in enumerate(lines.all_lines(labels), 1):
                    if number in kept:
                        write(line.rstrip("\n"))

    def files(self, folder: Path) -> dict[Path, Path]:
        """fairseq's labels have a line for each row."""
        labels = map(self.path.with_suffix, _FAIRSEQ_LABELS if self._is_fairseq else ())
        return {folder / file.name: file for file in (self.path, *filter(Path.is_file, labels))}

    def _joined(self, cells: Iterable[str]) -> str:
        if self._delimiter not in (",", ";"):
            return self._delimiter.join(cells)
        csv.writer(line := io.StringIO(), delimiter=self._delimiter).writerow(cells)
        return line.getvalue().removesuffix("\r\n")
