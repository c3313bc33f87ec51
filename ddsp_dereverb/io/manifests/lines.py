"""The lines of a text file, gzipped or not, as any system or editor saves it."""

import gzip
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import atomic_file
from ddsp_dereverb.io.text import open_text

_GZIP = b"\x1f\x8b"
_BLANKS = " \t\n\r\f\v\ufeff\x1a"  # files that were joined keep their marks in the middle
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile)


@contextmanager
def open_unpacked(path: Path) -> Iterator[TextIO]:
    """Bytes that are not UTF-8 survive, since they can still name a file."""
    with path.open("rb") as file:
        content: Any = gzip.open(file) if file.peek(2).startswith(_GZIP) else file  # noqa: SIM115
        try:
            with open_text(path, "surrogateescape", content) as text:
                yield text
        except _DAMAGE as error:
            problem = Message("damaged", "is damaged or cut short", "copy or write it again")
            raise FileError(path, problem) from error


def is_comment(line: str) -> bool:
    """Not every line that starts with #, since an id or a file's name can."""
    return line[0] == "#" and (not line.lstrip("#")[:1].strip() or line.startswith("#EXT"))


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Those that are neither blank nor a comment."""
    with open_unpacked(path) as file:
        for number, line in enumerate(file, 1):
            if (line := line.strip(_BLANKS)) and not is_comment(line):
                yield number, line


@contextmanager
def line_writer(path: Path, sources: Iterable[Path] = ()) -> Iterator[Callable[[str], object]]:
    """UTF-8 and LF, which every toolkit reads. The file is replaced once it is complete."""
    with atomic_file(path, overwrite=True, sources=sources) as file, ExitStack() as packing:
        sink: Any = file
        if path.suffix == ".gz":
            sink = packing.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        yield lambda line: sink.write(f"{line}\n".encode(errors="surrogateescape"))
