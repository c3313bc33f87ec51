"""Telling the kind of a manifest by its content, and reading it line by line."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path
from typing import Any

from ddsp_dereverb.errors import FileError, InputError, Message, describe
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
from ddsp_dereverb.io.manifests import kaldi, lhotse, nemo
from ddsp_dereverb.io.manifests.entry import Entry, Source, bad_line, file_name, locate
from ddsp_dereverb.io.manifests.lines import is_comment, numbered_lines, open_unpacked

_OPENING, _SAMPLED_LINES = 1 << 13, 20
_BINARY = re.compile("[\0-\x08]")
_KINDS = "give a list of paths, a wav.scp, or JSON Lines of NeMo or lhotse"


class Layout(Enum):
    PATHS = auto()
    KALDI = auto()
    JSON_LINES = auto()
    JSON_ARRAY = auto()


class Manifest:
    """A corpus, to give to `dereverb_files` or `separate_files` in place of files and folders.

    `path` is as for `read_manifest`. The outputs are named by their ids, and get a manifest of
    the same kind and name.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = _main_file(Path(path))
        self.layout = _layout(self.path, _opening(self.path))
        if self.layout == Layout.KALDI and (segments := kaldi.companion(self.path, "segments")):
            _opening(segments)  # which refuses one that is empty

    def entries(self, with_text: bool = True) -> Iterator[Entry]:
        """Without text, Kaldi's transcripts need not be held in memory."""
        entry = Entry(self.path, 0)
        try:
            for entry in self._entries(with_text):
                yield entry
        except FileError as error:  # the lines before the damage are of use
            rest = Entry(Path(error.path), entry.line + 1 if entry.manifest == error.path else 1)
            rest.error = FileError(rest.place, error.problem)
            yield rest

    def _entries(self, with_text: bool) -> Iterator[Entry]:
        if self.layout == Layout.KALDI:
            yield from kaldi.entries(self.path, with_text)
            return
        read = {Layout.PATHS: _read_path, Layout.JSON_LINES: _read_json}.get(self.layout)
        for number, line in numbered_lines(self.path) if read else _items(self.path):
            entry = Entry(self.path, number)
            try:
                (read or _read_record)(entry, line)
            except InputError as error:
                entry.fail(error)
            yield entry


def read_manifest(path: PathLike) -> Iterator[Entry]:
    """The entries of a manifest, one at a time. Their audio is not looked at.

    It is a list of paths, a Kaldi wav.scp with any `segments` and `text` beside it, NeMo's JSON
    Lines, or lhotse's recordings or cuts, gzipped or not. A line that is of no use gives an entry
    with an `error`. A file that is no manifest raises `FileError` at once.
    """
    return Manifest(path).entries()


def is_manifest(path: PathLike) -> bool:
    """Whether `path` is a text file whose first lines name audio in one of those ways."""
    with suppress(FileError):
        lines = _opening(path := Path(path))
        if _layout(path, lines) in (Layout.JSON_LINES, Layout.JSON_ARRAY):
            keys = (*nemo.PATH_KEYS, "sources", "supervisions")
            return any(f'"{key}"' in line for line in lines for key in keys)
        names = (line.strip("\"'").lower() for line in lines)
        return ".scp" in path.suffixes or any(map(_names_audio, names))
    return False


def _names_audio(line: str) -> bool:
    return line.endswith(tuple(AUDIO_SUFFIXES))


def _main_file(path: Path) -> Path:
    """A Kaldi data folder, or its `segments`, stands for its wav.scp."""
    if os.path.isdir(path):  # noqa: PTH112
        folder = path
    elif path.name in ("segments", "segments.gz"):
        folder = path.parent
    else:
        return path
    if scp := kaldi.companion(folder / kaldi.SCP, kaldi.SCP):
        return scp
    cause = "is a folder without a wav.scp" if folder == path else "has no wav.scp beside it"
    raise FileError(path, Message("bad_manifest", cause, _KINDS))


def _opening(path: Path) -> list[str]:
    """The first lines that hold anything."""
    try:
        if path.exists() and not path.is_file():
            cause = "is not a plain file, and a manifest is read more than once"
            raise FileError(path, Message("not_a_file", cause, "write it to a file"))
        with open_unpacked(path) as file:
            lines: list[str] = []
            with suppress(EOFError):  # which is reported at its line
                while len(lines) < _SAMPLED_LINES and (line := file.readline(_OPENING)):
                    if (line := line.strip()) and not is_comment(line):
                        lines.append(line)
    except FileNotFoundError as error:
        raise FileError(path, Message("no_such_file", "no such file", "check the path")) from error
    except OSError as error:
        raise FileError(path, describe(error).but(path="")) from error
    if 2 * sum(bool(_BINARY.search(line)) for line in lines) > len(lines):
        raise FileError(path, Message("bad_manifest", "is not text", _KINDS))
    if "".join(lines[:3]).replace(" ", "") in ("", "[]"):
        raise FileError(path, Message("empty", "lists nothing", _KINDS))
    return lines


def _layout(path: Path, lines: list[str]) -> Layout:
    if re.match(r"\[\s*({|$)", lines[0]):
        return Layout.JSON_ARRAY
    if any(re.match(r'{\s*("|$)', line) for line in lines):
        return Layout.JSON_LINES

    def exists(name: str) -> bool:
        return "\0" not in name and os.path.lexists(locate(name.strip("\"'"), path))

    # A space can also be part of a path, and HTK's lists of paths end in .scp too.
    rests = [line.split(None, 1)[1:] for line in lines if not exists(line)]
    paths = [rest[0] for rest in rests if rest]
    if ".scp" in path.suffixes:
        is_kaldi = bool(paths) or kaldi.SCP in path.name
    else:
        is_kaldi = len(rests) == len(lines) and any(map(exists, paths))
    return Layout.KALDI if is_kaldi else Layout.PATHS


def _items(path: Path) -> Iterator[tuple[int, Any]]:
    with open_unpacked(path) as file:
        try:
            return enumerate(json.load(file), 1)
        except json.JSONDecodeError as error:
            cause = f"is not JSON ({error.msg}: line {error.lineno})"
            raise FileError(path, Message("bad_manifest", cause, "correct it")) from error


def _read_path(entry: Entry, line: str) -> None:
    entry.sources = (Source(file_name(line)),)
    entry.name_after_file()


def _read_json(entry: Entry, line: str) -> None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        at = f": column {error.colno}" if isinstance(error, json.JSONDecodeError) else ""
        raise bad_line(f"is not JSON ({getattr(error, 'msg', error)}{at})") from error
    _read_record(entry, record)


def _read_record(entry: Entry, record: Any) -> None:
    if not isinstance(record, dict):
        raise bad_line("is not a JSON object")
    entry.record = record
    if isinstance(id := record.get("id"), str | int) and id != "":
        entry.id, entry.has_id = str(id), True
    if key := nemo.path_key(record):
        nemo.read(entry, record, key)
    elif lhotse.is_lhotse(record):
        lhotse.read(entry, record)
    elif "recording_id" in record:
        raise bad_line("is a lhotse supervision, which has no audio", "list recordings or cuts")
    else:
        raise bad_line("has neither NeMo's audio_filepath nor lhotse's sources or recording")
