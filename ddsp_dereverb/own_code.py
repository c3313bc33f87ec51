"""Importing the code that a user names."""

import importlib.util
import sys
from pathlib import Path


def find_beside_user(name: str, folder: Path | None = None) -> None:
    """Make the package of a dotted name importable if it is in `folder`, or the working one.

    An installed package of that name comes first.
    """
    package, folder = name.split(".")[0], (folder or Path()).absolute()
    if not package.isidentifier() or package in sys.modules or importlib.util.find_spec(package):
        return
    if (folder / f"{package}.py").is_file() or (folder / package).is_dir():
        sys.path.append(str(folder))


def root_cause(error: BaseException) -> BaseException:
    while error.__cause__:
        error = error.__cause__
    return error
