"""From the files, folders and patterns a user names to a list of audio files."""

import glob
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from pathlib import Path

from ddsp_dereverb.errors import AudioWarning, FileError, Message
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES

PassedOver = Callable[[list[Path]], None]


def find_audio(paths: Iterable[PathLike], on_passed_over: PassedOver | None = None) -> list[Path]:
    """The audio files among files, folders (searched recursively) and patterns, each once.

    A file that is named is returned whatever it is, so that reading it can say what is wrong.
    A folder or pattern without audio files raises `FileError`. `on_passed_over` is given the
    files that a search leaves out for their suffix, and the links to folders.
    """
    found: dict[Path, Path] = {}
    for path in as_paths(paths):
        for file in search(path, on_passed_over):
            found.setdefault(full_name(file), file)
    return list(found.values())


def as_paths(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """A lone string is one path, not a list of letters."""
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))


def full_name(path: Path) -> Path:
    """One spelling for each folder entry. A link to a file is an entry of its own."""
    return path.parent.resolve() / path.name


def search_root(path: Path) -> Path | None:
    """The folder whose tree an argument stands for, or None if it names a single file."""
    if path.is_dir():
        return path
    # A name such as "take [2].wav" is a pattern only if there is no such file.
    if not os.path.lexists(path) and glob.has_magic(str(path)):
        parents = reversed(path.parents)
        fixed = takewhile(
            lambda parent: parent.is_dir() or not glob.has_magic(parent.name), parents
        )
        return [*fixed][-1]
    return None


def search(path: Path, on_passed_over: PassedOver | None = None) -> list[Path]:
    """The audio files that one argument stands for, in order of their names."""
    root = search_root(path)
    if root is None:
        return [path]
    if root == path:
        files, problem = set(_walk(path)), "has no audio files in it"
    else:
        # Unlike Path.glob, this passes over hidden files.
        names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
        matches = [root / name for name in names]
        files = {
            file for match in matches for file in (_walk(match) if match.is_dir() else [match])
        }
        problem = "matches no audio files"
    audio = sorted(file for file in files if file.suffix.lower() in AUDIO_SUFFIXES)
    if on_passed_over and (others := sorted(files.difference(audio))):
        on_passed_over(others)
    if not audio:
        remedy = "check the path" + ", or name the files" * bool(files)
        raise FileError(path, Message("no_audio_files", problem, remedy))
    return audio


def _walk(folder: Path) -> Iterator[Path]:
    """Hidden names are left out: they are waste baskets, macOS sidecars and unfinished output."""

    def unreadable(error: OSError) -> None:
        message = Message(
            "not_searched", f"not searched ({error.strerror})", "check its permissions"
        )
        warnings.warn(message.about(error.filename), AudioWarning, stacklevel=2)

    for parent, folders, names in os.walk(folder, onerror=unreadable):
        folders[:] = [name for name in folders if not name.startswith(".")]
        links = [name for name in folders if Path(parent, name).is_symlink()]
        yield from (Path(parent, name) for name in names + links if not name.startswith("."))
