"""From the files, folders and patterns a user names to a list of audio files."""

import glob
from collections.abc import Iterable
from pathlib import Path

from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io.atomic import PathLike

SUFFIXES = {".wav", ".amb", ".rf64", ".flac", ".aif", ".aiff", ".ogg", ".opus", ".mp3", ".m4a"}


def find_audio(paths: Iterable[PathLike]) -> list[Path]:
    """The audio files among files, folders (searched recursively) and patterns, each once."""
    found: list[Path] = []
    for path in map(Path, paths):
        if path.is_dir():
            files = sorted(p for p in path.rglob("*") if p.suffix.lower() in SUFFIXES)
        elif not path.exists() and glob.has_magic(str(path)):
            files = sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        else:
            files = [path]
        if not files:
            raise FileError(path, "no audio files found; check the path")
        found += files
    return list(dict.fromkeys(found))
