"""Errors and warnings that a user can act on: each is a `Message`, with a code and a remedy.

    raise InputError("bad_rate", f"the rate is {rate} Hz", "resample it")
    raise FileError(path, "exists", "already exists", "pass `overwrite=True`")
    warn(Message("lowered", "lowered by 3 dB").about(path))
    reader.warnings.append(Message("tags_lost", "its APE tag is not carried over"))

A cause suits every user, so it names neither a flag nor an argument. A remedy speaks to a Python
caller, with code in backticks. One with backticks needs a code of its own, under which
`cli/remedies.py` words it for the command. The page leaves it out, unless `app/remedies.py` has
its code. Programs look at `code`, never at the words. An f-string makes plain text of a message:
use `about` or `but`.
"""

import importlib
import warnings
from collections.abc import Mapping
from functools import partial
from os import PathLike
from types import ModuleType
from typing import Any

UNCODED = "other"


class Message(str):
    """A string that reads "path: cause; remedy (where)", and has those parts as fields.

    Attributes:
        code: What kind of thing happened. It stays when the words change.
        cause: What is wrong.
        remedy: What to do about it, or "".
        path: The file that it is about, or "".
        where: The part of that file, or "".
        details: Further keywords: plain values that another wording of the remedy needs.
    """

    code: str
    cause: str
    remedy: str
    path: str
    where: str
    details: dict[str, Any]

    def __new__(
        cls,
        code: str,
        cause: str,
        remedy: str = "",
        *,
        path: str = "",
        where: str = "",
        **details: Any,
    ) -> "Message":
        text = ": ".join(filter(None, [path, "; ".join(filter(None, [cause, remedy]))]))
        self = super().__new__(cls, f"{text} ({where})" if where else text)
        self.code, self.cause, self.remedy = code, str(cause), str(remedy)
        self.path, self.where, self.details = path, where, details
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Message, **self.record()), ()

    @staticmethod
    def of(source: object) -> "Message":
        """The message of an error or a warning. Plain text gets the code "other"."""
        found = source.message if isinstance(source, _Explained) else source
        return found if isinstance(found, Message) else Message(UNCODED, str(found))

    def record(self) -> dict[str, Any]:
        """The fields in JSON's types. `Message(**record)` is the same message."""
        fields = ("code", "cause", "remedy", "path", "where")
        return {**{name: getattr(self, name) for name in fields}, **self.details}

    def but(self, **fields: Any) -> "Message":
        """A copy with other values in some fields."""
        return Message(**{**self.record(), **fields})

    def about(self, path: str | PathLike[str]) -> "Message":
        """The same message, starting with `path`."""
        return self.but(path=f"{path}: {self.path}" if self.path else str(path))

    def worded(self, remedies: Mapping[str, str] | None) -> "Message":
        """With the remedy that `remedies` has for its code, if any, filled in from `details`."""
        if not remedies or self.code not in remedies:
            return self
        return self.but(remedy=remedies[self.code].format_map(self.details))


def _message(first: str = "", *rest: str) -> Message:
    """A message can be given whole, or as its code, its cause and any remedy."""
    return Message(first, *rest) if rest else Message.of(first)


class _Explained(Exception):
    """Offers the fields of the `Message` that it was made with."""

    def __init__(self, *message: str) -> None:
        self.message = told = _message(*message)
        self.code, self.cause, self.remedy = told.code, told.cause, told.remedy
        super().__init__(told)


class InputError(_Explained, ValueError):
    """Input that cannot be used. It has the `code`, `cause` and `remedy` of its `message`."""


def bad_setting(cause: str, remedy: str = "") -> InputError:
    return InputError("bad_setting", cause, remedy)


class FileError(InputError):
    """An `InputError` whose message starts with the file it is about."""

    def __init__(self, path: str | PathLike[str], problem: str, *rest: str) -> None:
        self.path, self.problem = path, _message(problem, *rest)
        super().__init__(self.problem.about(path))
        self.args = path, self.problem  # from which a copy is made

    def __str__(self) -> str:
        return str(self.message)


class MissingExtraError(_Explained, ImportError):
    """An optional dependency is not installed."""


class AudioWarning(_Explained, UserWarning):
    """A file that could be used, but that its owner should know something about."""


def warn(*message: str) -> None:
    warnings.warn(_message(*message), AudioWarning, stacklevel=3)


# The allocators, cuFFT, cuBLAS and cuDNN raise a `RuntimeError` with one of these. A batch that is
# too large for a kernel's 32-bit indices has the same remedy, and so is counted in.
_MEMORY_SIGNS = (
    "out of memory",
    "can't allocate memory",
    "not enough memory",
    "alloc_failed",
    "allocation_failed",
    "bad_alloc",
    "cufft_internal_error",
    "invalid buffer size",
    "insufficient memory",
    "32-bit index",
    "32bitindexmath",
    "integer out of range",
    "int_max",
)


def is_out_of_memory(error: Exception) -> bool:
    text = f"{error}".lower()
    return (
        isinstance(error, MemoryError)
        or type(error).__name__ == "OutOfMemoryError"  # torch's, which this module must not import
        or (isinstance(error, RuntimeError) and any(sign in text for sign in _MEMORY_SIGNS))
    )


def describe(error: Exception, path: str | PathLike[str] | None = None) -> Message:
    """One line for an error, starting with `path` unless the error names its own file."""
    if isinstance(error, FileError):
        return error.message
    if isinstance(error, _Explained):
        message = error.message
    elif isinstance(error, OSError):
        path = error.filename or path
        remedy = "check the path, its permissions and the free space"
        message = Message("system", f"{error.strerror or error}", remedy)
    else:
        message = Message("unexpected", f"unexpected {type(error).__name__}: {error}")
    message = message.about(path) if path else message
    parts = ("path", "cause", "remedy")
    return message.but(**{part: " ".join(getattr(message, part).splitlines()) for part in parts})


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        absent = f"{module}.".startswith(f"{missing}.")
        problem = "is not installed" if absent else f"cannot be imported ({error})"
        remedy = f"in the project's folder, run: pip install '.[{extra}]'"
        raise MissingExtraError("missing_extra", f"{module} {problem}", remedy) from error
