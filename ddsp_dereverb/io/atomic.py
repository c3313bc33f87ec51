"""Writing a file so that it is either complete or absent, and never in place of an input."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.interrupts import removed_on_quitting

PathLike = str | os.PathLike[str]
IS_AN_INPUT = Message(
    "is_input", "is an input, which is never overwritten", "choose another output"
)


def real_path(path: Path) -> Path:
    """Like `Path.resolve`, which raises where links form a loop."""
    return Path(os.path.realpath(path))


def identity(path: PathLike) -> tuple[int, int] | None:
    """What all names of one file have in common, or None if there is no such file."""
    try:
        status = os.stat(path)  # noqa: PTH116 (a `Path` takes longer than the call)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def nearest_existing(path: Path) -> Path:
    """`path`, or the closest of its parents that exists, if only as a link."""
    path = path.absolute()
    return next(place for place in (path, *path.parents) if os.path.lexists(place))


def check_output(path: PathLike, inputs: Iterable[PathLike] = (), overwrite: bool = False) -> None:
    """Refuse a `path` that is one of `inputs`, by any name, or that exists unless `overwrite`."""
    path = Path(path)
    if own := identity(path):
        if own in map(identity, inputs):
            raise FileError(path, IS_AN_INPUT)
        if not path.is_file():
            kind = "a folder" if path.is_dir() else "a device or pipe"
            raise FileError(path, Message("bad_output", f"is {kind}", "give the name of a file"))
        if not overwrite:
            remedy = "pass `overwrite=True` to replace it"
            raise FileError(path, Message("exists", "already exists", remedy))
    folder = nearest_existing(path.parent)
    if not folder.is_dir():
        kind = "a file" if folder.exists() else "a link that leads nowhere"
        cause = f"is {kind}, where a folder is needed"
        raise FileError(folder, Message("bad_output", cause, "choose another output"))
    if not os.access(folder, os.W_OK):
        remedy = "choose another output, or change its permissions"
        raise FileError(folder, Message("bad_output", "is not writable", remedy))
    new_names = path.absolute().relative_to(folder).parts
    if not all(_is_short_enough(name, folder) for name in new_names):
        cause = "has a name that is too long for its disk"
        raise FileError(path, Message("name_too_long", cause, "use a shorter one"))


def _is_short_enough(name: str, folder: Path) -> bool:
    """Disks count in bytes or in letters, so the disk is asked."""
    try:
        (folder / name).lstat()
    except OSError as error:
        return error.errno != errno.ENAMETOOLONG
    return True


@contextmanager
def atomic_path(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a hidden name with the same suffix, and rename it to `path` if the block succeeds."""
    path = Path(path)
    check_output(path, overwrite=overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{secrets.token_hex(6)}.partial{path.suffix}")
    with removed_on_quitting(temporary):
        try:
            yield temporary
            # Without this, a power cut can leave the new name on a file with no content.
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            check_output(path, overwrite=overwrite)
            temporary.replace(path)
        except OSError as error:
            if error.errno and error.filename in (None, str(temporary), temporary):
                error.filename = str(path)
            raise
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def atomic_file(path: PathLike, overwrite: bool = False) -> Iterator[BinaryIO]:
    """Like `atomic_path`, but an open file. On Linux, not even `kill -9` leaves a trace of it."""
    with atomic_path(path, overwrite) as temporary:
        nameless = _open_nameless(temporary.parent)
        with temporary.open("w+b") if nameless is None else os.fdopen(nameless, "w+b") as file:
            yield file
            file.flush()
            if nameless is not None:
                os.fsync(nameless)
                # Any `src_dir_fd` selects linkat(), which unlike link() follows the /proc entry.
                os.link(f"/proc/self/fd/{nameless}", temporary, src_dir_fd=nameless)


def _open_nameless(folder: Path) -> int | None:
    """A descriptor of a file that has no name yet, where the file system offers that."""
    if hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir():
        with suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    return None
