"""The lines of a text file, gzipped or not, and the limits that keep a hostile one small."""

import functools
import gzip
import json
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from ddsp_dereverb.errors import FileError, InputError, Message
from ddsp_dereverb.io.atomic import atomic_file
from ddsp_dereverb.io.text import open_text

# In characters. The cut of an hour's recording, with all its alignments, takes about 3 million.
LONGEST_LINE, LONGEST_JSON, DEEPEST_JSON = 2**23, 2**28, 100
# Real manifests shrink up to about 50 times, and a file of one character 1,000 times.
MOST_COMPRESSION = 200
_GZIP = b"\x1f\x8b"
_BLANKS = " \t\n\r\f\v\ufeff\x1a"  # files that were joined keep their marks in the middle
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile)
_TOO_DEEP = Message("too_deep", f"nests deeper than {DEEPEST_JSON} levels", "flatten it")


@functools.lru_cache
def _check_unpacked(path: Path, size: int) -> None:
    with gzip.open(path) as file, suppress(*_DAMAGE):  # which is reported at its line
        file.seek(2**20 + MOST_COMPRESSION * size)
        if file.read(1):
            cause = f"unpacks to more than {MOST_COMPRESSION} times its size"
            raise FileError(path, "too_long", cause, "if you trust it, unpack it first")


@contextmanager
def open_unpacked(path: Path) -> Iterator[TextIO]:
    """Bytes that are not UTF-8 survive, since they can still name a file."""
    with path.open("rb") as file:
        content: Any = file
        if file.peek(2).startswith(_GZIP):
            _check_unpacked(path.absolute(), path.stat().st_size)
            content = gzip.open(file)  # noqa: SIM115
        try:
            with open_text(path, "surrogateescape", content) as text:
                yield text
        except _DAMAGE as error:
            problem = Message("damaged", "is damaged or cut short", "copy or write it again")
            raise FileError(path, problem) from error


def all_lines(path: Path) -> Iterator[str]:
    with open_unpacked(path) as file:
        while line := file.readline(LONGEST_LINE + 1):
            if len(line) > LONGEST_LINE:
                cause = f"has a line of over {LONGEST_LINE:,} characters, at which reading stops"
                raise FileError(path, "too_long", cause, "split or remove it")
            yield line


def content_of(line: str) -> str:
    """Nothing for a comment. That is not every line that starts with #, since a name can."""
    line = line.strip(_BLANKS)
    is_comment = line[:1] == "#" and (not line.lstrip("#")[:1].strip() or line.startswith("#EXT"))
    return "" if is_comment else line


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Those that are neither blank nor a comment."""
    return ((n, line) for n, line in enumerate(map(content_of, all_lines(path)), 1) if line)


def parse_json(text: str) -> Any:
    try:
        value = json.loads(text)
    except RecursionError as error:
        raise InputError(_TOO_DEEP) from error
    except ValueError as error:
        raise InputError("bad_line", f"is not JSON ({error})", "correct it") from error
    if text.count("[") + text.count("{") > DEEPEST_JSON:
        level = [value]
        for _ in range(DEEPEST_JSON):
            items = (y for x in level for y in (x.values() if isinstance(x, dict) else x))
            level = [each for each in items if isinstance(each, dict | list)]
        if level:
            raise InputError(_TOO_DEEP)
    return value


def whole_json(path: Path) -> Any:
    with open_unpacked(path) as file:
        if len(text := file.read(LONGEST_JSON + 1)) > LONGEST_JSON:
            cause = f"is one piece of JSON with over {LONGEST_JSON:,} characters"
            raise FileError(path, "too_long", cause, "write it as JSON Lines")
    try:
        return parse_json(text)
    except InputError as error:
        raise FileError(path, error.message) from error


@contextmanager
def line_writer(path: Path, sources: Iterable[Path] = ()) -> Iterator[Callable[[str], object]]:
    """UTF-8 and LF, which every toolkit reads. The file is replaced once it is complete."""
    with atomic_file(path, overwrite=True, sources=sources) as file, ExitStack() as packing:
        sink: Any = file
        if path.suffix == ".gz":
            sink = packing.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        yield lambda line: sink.write(f"{line}\n".encode(errors="surrogateescape"))
