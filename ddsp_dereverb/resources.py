"""Where the shipped configs and models are, and the code that a user names."""

import importlib.util
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

# The weights in `models/`, and the job of each.
MODELS = {
    "default": "dereverb",
    "dereverb": "dereverb",
    "inverse": "dereverb",
    "live": "dereverb",
    "dialogue": "separate",
    "dialogue_cnn": "separate",
    "dialogue_unet": "separate",
    "t60": "t60",
}


def shipped(folder: str) -> Path:
    """`configs` or `models`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    return package / folder if (package / folder).is_dir() else package.parent / folder


def weights_path(name: str | Path) -> Path:
    """The file of a shipped model with this name, or else `name` as a path."""
    return shipped("models") / f"{name}.safetensors" if str(name) in MODELS else Path(name)


def names_in(node: Any, keys: Sequence[str] = ("_target_",)) -> Iterator[str]:
    """Every class or function that a plain config names, however deep its settings go."""
    if isinstance(node, dict):
        yield from (str(node[key]) for key in keys if key in node)
        node = list(node.values())
    for part in node if isinstance(node, list) else ():
        yield from names_in(part, keys)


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
