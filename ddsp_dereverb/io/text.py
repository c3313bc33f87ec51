"""The one place where the bytes of a user's file become text."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TextIO

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import PathLike, note_input

NOT_UNICODE = Message(
    "bad_encoding",
    "is not in UTF-8 or UTF-16, but in a legacy encoding such as Windows-1252, or is damaged",
    'save it as UTF-8, which Excel calls "CSV UTF-8"',
)


def as_text(file: IO[bytes], errors: str = "strict") -> TextIO:
    """UTF-8, 16 or 32, with or without a byte-order mark. Every kind of line end becomes LF."""
    encoding = json.detect_encoding(file.read(4))
    file.seek(0)
    return io.TextIOWrapper(file, encoding, errors)


@contextmanager
def open_text(
    path: PathLike, errors: str = "strict", file: IO[bytes] | None = None
) -> Iterator[TextIO]:
    """A code page is refused, since it can only be guessed, unless `errors` says what else to do.

    `file` is read in place of the file at `path`, as when that is gzipped.
    """
    note_input(path)
    with file or open(path, "rb") as binary:  # noqa: PTH123
        try:
            yield as_text(binary, errors)
        except UnicodeError as error:
            raise FileError(path, NOT_UNICODE) from error
