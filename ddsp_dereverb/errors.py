"""Errors that a user can act on. The command line prints them as one line."""

import importlib
from os import PathLike
from types import ModuleType


class InputError(ValueError):
    """Input that cannot be used. The message reads "cause; remedy"."""


class FileError(InputError):
    """An `InputError` whose message starts with the file it is about."""

    def __init__(self, path: str | PathLike[str], problem: str) -> None:
        super().__init__(path, problem)
        self.path, self.problem = path, problem

    def __str__(self) -> str:
        return f"{self.path}: {self.problem}"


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


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def describe(error: Exception, path: str | PathLike[str] | None = None) -> str:
    """One line for an error, starting with `path` unless the error names its own file."""
    if isinstance(error, FileError):
        return str(error)
    if isinstance(error, InputError | MissingExtraError):
        problem = str(error)
    elif isinstance(error, OSError):
        path = error.filename or path
        problem = f"{error.strerror or error}; check the path, its permissions and the free space"
    else:
        problem = f"unexpected {type(error).__name__}: {error}; run again with --debug for details"
    return " ".join((f"{path}: {problem}" if path else problem).splitlines())


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        absent = f"{module}.".startswith(f"{missing}.")
        problem = "is not installed" if absent else f"cannot be imported ({error})"
        raise MissingExtraError(
            f"{module} {problem}; in the project's folder, run: pip install '.[{extra}]'"
        ) from error
