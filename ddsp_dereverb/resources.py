"""Where the shipped configs and models are."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """`configs` or `models`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    return package / folder if (package / folder).is_dir() else package.parent / folder
