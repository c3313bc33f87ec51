"""The lines of a text file, gzipped or not, as any system or editor saves it."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import atomic_file

_GZIP = b"\x1f\x8b"
_BLANKS = " \t\n\r\f\v\ufeff\x1a"  # files that were joined keep their marks in the middle
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError)


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Bytes that are not UTF-8 survive, since they can still name a file."""
    opener: Any = gzip.open if _is_gzipped(path) else open
    with opener(path, "rb") as file:
        try:
            wide = file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            yield io.TextIOWrapper(file, "utf-16" if wide else "utf-8-sig", "surrogateescape")
        except _DAMAGE as error:
            problem = Message("damaged", "is damaged or cut short", "copy or write it again")
            raise FileError(path, problem) from error


def is_comment(line: str) -> bool:
    """Not every line that starts with #, since an id or a file's name can."""
    return line[0] == "#" and (not line.lstrip("#")[:1].strip() or line.startswith("#EXT"))


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Those that are neither blank nor a comment."""
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            if (line := line.strip(_BLANKS)) and not is_comment(line):
                yield number, line


@contextmanager
def line_writer(path: Path) -> Iterator[Callable[[str], object]]:
    """UTF-8 and LF, which every toolkit reads. The file is replaced once it is complete."""
    with atomic_file(path, overwrite=True) as file, ExitStack() as packing:
        sink: Any = file
        if path.suffix == ".gz":
            sink = packing.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        yield lambda line: sink.write(f"{line}\n".encode(errors="surrogateescape"))
