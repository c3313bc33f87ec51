"""From the files, folders and patterns a user names to a list of audio files."""

import fnmatch
import glob
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from pathlib import Path

from ddsp_dereverb.errors import FileError, Message, warn
from ddsp_dereverb.io.atomic import PathLike, real_path
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
from ddsp_dereverb.io.measurements import IS_A_MANIFEST

PassedOver = Callable[[list[Path]], None]
# `Path.is_dir` raises for a name that is too long or closed to us, which reading will say.
_is_folder = os.path.isdir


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
    return real_path(path.parent) / path.name


def search_root(path: Path) -> Path | None:
    """The folder whose tree an argument stands for, or None if it names a single file."""
    if _is_folder(path):
        return path
    # A name such as "take [2].wav" is a pattern only if there is no such file.
    if os.path.lexists(path) or not glob.has_magic(str(path)):
        return None
    parents = reversed(path.parents)
    return [*takewhile(lambda each: _is_folder(each) or not glob.has_magic(each.name), parents)][-1]


def search(path: Path, on_passed_over: PassedOver | None = None) -> list[Path]:
    """The audio files that one argument stands for, in order of their names."""
    root = search_root(path)
    if root is None:
        return [path]
    matches = _matches(root, path.relative_to(root).parts)
    files = {file for each in matches for file in (_walk(each) if _is_folder(each) else [each])}
    audio = sorted(file for file in files if file.suffix.lower() in AUDIO_SUFFIXES)
    if on_passed_over and (others := sorted(files.difference(audio))):
        on_passed_over(others)
    if not audio and path / "wav.scp" in files:
        raise FileError(path, IS_A_MANIFEST.but(cause="has no audio files in it, but a wav.scp"))
    if not audio:
        problem = "has no audio files in it" if root == path else "matches no audio files"
        remedy = "check the path" + ", or name the files" * bool(files)
        raise FileError(path, "no_audio_files", problem, remedy)
    return audio


def _matches(root: Path, pattern: Iterable[str]) -> list[Path]:
    """As `glob` finds them, which would follow links in circles and not say what it cannot read."""
    found = [root]
    for part in pattern:
        folders = list(_each_once(filter(_is_folder, found), root, and_below=part == "**"))
        if part == "**":
            found = folders
        elif glob.has_magic(part):
            entries = (each for folder in folders for each in _entries(folder, part))
            found = [each for each in entries if not _leads_up(each, root)]
        else:
            found = [folder / part for folder in folders if os.path.lexists(folder / part)]
    return found


def _each_once(folders: Iterable[Path], root: Path, and_below: bool) -> Iterator[Path]:
    """Links come last, so that a folder keeps its own name if it has one here."""
    seen: set[Path] = set()
    waiting, links = deque(sorted(folders, key=Path.is_symlink)), deque[Path]()
    while waiting or links:
        folder = (waiting or links).popleft()
        if (real := real_path(folder)) not in seen:
            seen.add(real)
            yield folder
            for each in _entries(folder) if and_below else ():
                if _is_folder(each) and not _leads_up(each, root):
                    (links if each.is_symlink() else waiting).append(each)


def _leads_up(path: Path, root: Path) -> bool:
    """Whether it is a link to a folder that it, or the whole search, lies in."""
    if not os.path.islink(path):  # noqa: PTH114
        return False
    return any(real_path(each).is_relative_to(real_path(path)) for each in (path.parent, root))


def _walk(top: Path) -> Iterator[Path]:
    """All files, and the links to folders, which are not followed."""
    folders = [top]
    while folders:
        for each in _entries(folders.pop()):
            if _is_folder(each) and not each.is_symlink():
                folders.append(each)
            else:
                yield each


def _entries(folder: Path, pattern: str = "*") -> list[Path]:
    """Hidden names must be asked for: they are waste baskets, sidecars and unfinished output."""
    try:
        names = fnmatch.filter(sorted(each.name for each in folder.iterdir()), pattern)
    except OSError as error:
        cause = f"not searched ({error.strerror})"
        warn(Message("not_searched", cause, "check its permissions").about(folder))
        return []
    return [folder / name for name in names if pattern[0] == "." or name[0] != "."]
