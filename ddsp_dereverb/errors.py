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


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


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
