"""Telling the kind of a manifest by its content."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ddsp_dereverb.errors import FileError, describe
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.manifests import kaldi
from ddsp_dereverb.io.manifests.entry import Entry, is_file, locate
from ddsp_dereverb.io.manifests.lines import content_of, open_unpacked
from ddsp_dereverb.io.manifests.rows import PATH_KEYS, SUFFIX, names_audio
from ddsp_dereverb.io.manifests.tables import SAMPLED_ROWS, Delimited, Json, Table, find_delimiter

_OPENING = 1 << 13
_BINARY = re.compile("[\0-\x08]")
_UNREAD = {"YAML": r"---$|%YAML|- \S|[\w-]+:$", "XML or HTML": r"<[?!]|<\w+[ >].*>$"}
_PAIR = re.compile(rf"(.*?{SUFFIX})[\"']?[\s,;|]+(.*)")
_KINDS = "give a list of paths, a wav.scp, or a table as CSV, TSV or JSON Lines"


class Manifest:
    """A corpus, to give to `dereverb_files` or `separate_files` in place of files and folders.

    `path` and `column` are as for `read_manifest`. The outputs are named by their ids, and get a
    manifest of the same kind and name.
    """

    def __init__(self, path: PathLike, column: str | None = None) -> None:
        self.path = _main_file(Path(path))
        self.kind = _kind(self.path, _opening(self.path), column)

    def entries(self, with_text: bool = True) -> Iterator[Entry]:
        """Without text, Kaldi's transcripts need not be held in memory."""
        entry = Entry(self.path, 0)
        try:
            for entry in self.kind.entries(with_text):
                yield entry
        except FileError as error:  # the lines before the damage are of use
            rest = Entry(Path(error.path), entry.line + 1 if entry.manifest == error.path else 1)
            rest.error = FileError(rest.place, error.problem)
            yield rest


def read_manifest(path: PathLike, column: str | None = None) -> Iterator[Entry]:
    """The entries of a manifest, one at a time.

    It is a list of paths, a Kaldi wav.scp with any `segments` and `text` beside it, lhotse's
    recordings or cuts, or a table as CSV, TSV or JSON, gzipped or not. `column` names or numbers
    the one with the audio, where a table has several. A line that is of no use gives an entry
    with an `error`. A file that is no manifest raises `FileError` at once.
    """
    return Manifest(path, column).entries()


def one_column(path: PathLike) -> Manifest:
    """For references and training corpora, whose column no option names."""
    try:
        return Manifest(path)
    except FileError as error:
        if error.code != "several_columns":
            raise
        remedy = "give a folder, or a table with one such column"
        raise FileError(path, "several_partners", error.cause, remedy) from error


def is_manifest(path: PathLike) -> bool:
    """Whether `path` is a text file whose first lines name audio in one of those ways."""
    try:
        return any(each.sources or each.id for each in islice(read_manifest(path), SAMPLED_ROWS))
    except FileError as error:
        return error.code == "several_columns"


def _main_file(path: Path) -> Path:
    """A Kaldi data folder, or its `segments`, stands for its wav.scp."""
    is_folder = os.path.isdir(path)  # noqa: PTH112
    if not is_folder and path.name not in ("segments", "segments.gz"):
        return path
    if scp := kaldi.companion((path if is_folder else path.parent) / kaldi.SCP, kaldi.SCP):
        return scp
    cause = "is a folder without a wav.scp" if is_folder else "has no wav.scp beside it"
    raise _no_manifest(path, cause)


def _no_manifest(path: Path, cause: str, code: str = "bad_manifest") -> FileError:
    return FileError(path, code, cause, _KINDS)


def _opening(path: Path) -> list[str]:
    """The first lines that hold anything."""
    try:
        if path.exists() and not path.is_file():
            cause = "is not a plain file, and a manifest is read more than once"
            raise FileError(path, "not_a_file", cause, "write it to a file")
        lines: list[str] = []
        with open_unpacked(path) as file, suppress(EOFError):  # which is reported at its line
            while len(lines) < SAMPLED_ROWS and (line := file.readline(_OPENING)):
                lines += filter(None, [content_of(line)])
    except FileNotFoundError as error:
        raise FileError(path, "no_such_file", "no such file", "check the path") from error
    except OSError as error:
        raise FileError(path, describe(error).but(path="")) from error
    if 2 * sum(bool(_BINARY.search(line)) for line in lines) > len(lines):
        raise _no_manifest(path, "is not text")
    if "".join(lines[:3]).replace(" ", "") in ("", "[]", "{}"):
        raise _no_manifest(path, "lists nothing", "empty")
    return lines


def _kind(path: Path, lines: list[str], column: str | None) -> Table | kaldi.DataFolder:
    if (brackets := _json_brackets(lines)) is not None:
        return Json(path, column, brackets)
    is_listed = any(is_file(line, path) for line in lines)
    for kind, start in _UNREAD.items():
        if not is_listed and re.match(start, lines[0]):
            raise _no_manifest(path, f"is {kind}, which is not read")
    if (kaldi.SCP in path.name or not is_listed) and _is_kaldi(path, lines):
        if column:
            cause = "has ids and paths, and no columns to choose from"
            raise FileError(path, "no_columns", cause, "leave `column` out")
        if (folder := kaldi.DataFolder(path)).segments:
            _opening(folder.segments)  # which refuses one that is empty
        return folder
    delimiter = None if is_listed else find_delimiter(path)
    if not (delimiter or is_listed or any(map(names_audio, lines))):
        raise _no_manifest(path, "names no audio file in its first lines")
    return Delimited(path, column, delimiter or "")


def _json_brackets(lines: list[str]) -> str | None:
    """Those around all the rows. JSON Lines has none, and None is no JSON."""
    if re.match(r'\[\s*([\[{"]|$)', lines[0]):
        return "[]"
    if not (starts := [line for line in lines if re.match(r'{\s*("|$)', line)]):
        return None
    key = re.match(r'{\s*"([^"]*)"\s*:\s*{', "".join(lines))
    # A lone row can start with an object too.
    is_a_row = not key or key[1] in PATH_KEYS or not (lines[1:] or re.search(r"}\s*}$", lines[0]))
    return "" if lines[0] != "{" and (is_a_row or starts[1:]) else "{}"


def _is_kaldi(path: Path, lines: list[str]) -> bool:
    """Whether they have an id and a path. A space can also be part of a path, or follow one."""
    if any(_starts_with_file(line, path) for line in lines):
        return False
    rests = [line.split(None, 1)[1] for line in lines if re.match(r"\S*[^\s,;|]\s", line)]
    if ".scp" in path.suffixes:  # as do HTK's lists of paths
        return bool(rests) or kaldi.SCP in path.name
    has_id = rests and lines[0].endswith(rests[0])
    if not (has_id and (names_audio(rests[0]) or rests[0].endswith("|"))):
        return False  # a header
    return any(is_file(rest, path) or rest.endswith(" |") for rest in rests)


def _starts_with_file(line: str, manifest: Path) -> bool:
    """Ids can look like files, as VoxCeleb's do, but are then no other file than their line's."""
    if line.endswith("|") or not (pair := _PAIR.fullmatch(line)):
        first, *others = line.split(None, 1)
        is_path = bool(others) and "/" in first and not names_audio(first)
        return is_path and is_file(first, manifest)
    first, rest = (each.strip("\"'") for each in pair.groups())
    if is_file(first, manifest):
        files = (locate(each, manifest) for each in (first, rest))
        return not (is_file(rest, manifest) and os.path.samefile(*files))  # noqa: PTH121
    is_own = first in rest or (kaldi.SCP in manifest.name and not Path(first).is_absolute())
    return names_audio(rest) and not is_own and not re.search(r"\s", first)
