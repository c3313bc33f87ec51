"""Writing a file: complete or absent, never in place of an input, and no more open than one.

An output gets no permission that one of its `sources` lacks, or the file that it replaces. Where
no `sources` are given, they are all that has been read inside `guarding_inputs`, as every command
is, so that to forget them errs on the private side.
"""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.interrupts import removed_on_quitting

PathLike = str | os.PathLike[str]
Sources = Iterable[PathLike] | None
IS_AN_INPUT = Message(
    "is_input", "is an input, which is never overwritten", "choose another output"
)
_DESCRIPTORS = Path("/proc/self/fd")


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
    return next(place for place in chain([path], path.parents) if os.path.lexists(place))


def check_output(path: PathLike, inputs: Iterable[PathLike] = (), overwrite: bool = False) -> None:
    """Refuse a `path` that is one of `inputs`, by any name, or that exists unless `overwrite`."""
    path = Path(path)
    if own := identity(path):
        if own in map(identity, inputs):
            raise FileError(path, IS_AN_INPUT)
        if not path.is_file():
            kind = "a folder" if path.is_dir() else "a device or pipe"
            raise FileError(path, "bad_output", f"is {kind}", "give the name of a file")
        if not overwrite:
            raise FileError(path, "exists", "already exists", "pass `overwrite=True` to replace it")
    folder = nearest_existing(path.parent)
    if not folder.is_dir():
        kind = "a file" if folder.exists() else "a link that leads nowhere"
        cause = f"is {kind}, where a folder is needed"
        raise FileError(folder, "bad_output", cause, "choose another output")
    if not os.access(folder, os.W_OK):
        remedy = "choose another output, or change its permissions"
        raise FileError(folder, "bad_output", "is not writable", remedy)
    for name in path.absolute().relative_to(folder).parts:
        try:
            (folder / name).lstat()  # disks count in bytes or in letters, so the disk is asked
        except OSError as error:
            if error.errno == errno.ENAMETOOLONG:
                cause = "has a name that is too long for its disk"
                raise FileError(path, "name_too_long", cause, "use a shorter one") from None


@dataclass
class _Access:
    """What all of some files allow to the members of their `groups`, and to others, as rwx bits."""

    members: int = 0o7
    others: int = 0o7
    groups: set[int] = field(default_factory=set)

    def limit_to(self, path: PathLike) -> None:
        try:
            status = os.stat(path)  # noqa: PTH116
        except OSError:
            return
        members, others = status.st_mode >> 3 & 0o7, status.st_mode & 0o7
        with suppress(AttributeError, OSError):
            if members != others and "system.posix_acl_access" in os.listxattr(path):
                members &= others  # these bits are then those of the list's most trusted entry
        if members != others:
            self.groups.add(status.st_gid)
        self.members &= members
        self.others &= others

    @property
    def mode(self) -> int:
        return 0o700 | self.members << 3 | self.others

    def impose(self, path: PathLike) -> None:
        """Give `path` the sources' group. Failing that, its group counts as anyone else."""
        status, mode = os.stat(path), self.mode  # noqa: PTH116
        if self.groups - {status.st_gid}:
            try:
                (group,) = self.groups
                os.chown(path, -1, group)
            except (ValueError, OSError):
                mode = 0o700 | 0o011 * (self.members & self.others)
        if status.st_mode & 0o777 & ~mode:
            with suppress(OSError):  # FAT and the like have one mode for all their files
                os.chmod(path, status.st_mode & (mode | 0o7000))  # noqa: PTH101


# Not a context variable, which the threads that read would not share.
_guards: dict[int, _Access] = {}


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Within it, every file that has been read is a source of outputs that name none."""
    guard = _Access()
    _guards[id(guard)] = guard
    try:
        yield
    finally:
        del _guards[id(guard)]


def note_input(path: PathLike) -> None:
    """For whatever opens a user's file to read it."""
    for guard in list(_guards.values()):
        guard.limit_to(path)


def _access_of(sources: Sources, *replaced: Path) -> _Access:
    access = _Access()
    if sources is None and (guard := next(iter(_guards.values()), None)):
        access = _Access(guard.members, guard.others, set(guard.groups))
    for path in (*(sources or ()), *replaced):
        access.limit_to(path)
    return access


def restrict(path: PathLike, sources: Iterable[PathLike]) -> None:
    """Take from an output that is kept what its sources no longer allow."""
    _access_of(sources).impose(path)


def make_folder(folder: Path, like: Iterable[PathLike]) -> None:
    """Create `folder` if it is missing, no more open than the folders that it is `like`."""
    if not folder.is_dir():
        access = _access_of(like)
        folder.mkdir(access.mode, parents=True, exist_ok=True)
        access.impose(folder)


@contextmanager
def _staged(path: Path, overwrite: bool, sources: Sources) -> Iterator[tuple[Path, _Access]]:
    """Yield a hidden name with the same suffix, and what its file may allow. It becomes `path`."""
    check_output(path, overwrite=overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    hidden = path.with_name(f".{secrets.token_hex(6)}.partial{path.suffix}")
    with removed_on_quitting(hidden):
        try:
            yield hidden, _access_of(sources, path)
            if os.path.lexists(path):
                check_output(path, overwrite=overwrite)
            hidden.replace(path)
        except OSError as error:
            named = Path(str(error.filename or hidden))
            if error.errno and (named == hidden or named.parent == _DESCRIPTORS):
                error.filename = str(path)
            raise
        finally:
            hidden.unlink(missing_ok=True)


@contextmanager
def atomic_path(
    path: PathLike, overwrite: bool = False, *, sources: Sources = None
) -> Iterator[Path]:
    """Yield an empty hidden file, which becomes `path` if the block succeeds."""
    with _staged(Path(path), overwrite, sources) as (hidden, access):
        hidden.touch(access.mode & 0o666, exist_ok=False)
        access.impose(hidden)
        yield hidden
        access.impose(hidden)  # some libraries put a file of their own in its place
        # Without this, a power cut can leave the new name on a file with no content.
        with hidden.open("r+b") as file:
            os.fsync(file.fileno())


@contextmanager
def atomic_file(
    path: PathLike, overwrite: bool = False, *, sources: Sources = None
) -> Iterator[BinaryIO]:
    """Like `atomic_path`, but an open file. On Linux, not even `kill -9` leaves a trace of it."""
    with (
        _staged(Path(path), overwrite, sources) as (hidden, access),
        open(hidden, "x+b", opener=partial(_create, mode=access.mode & 0o666)) as file,
    ):
        name = hidden if hidden.exists() else _DESCRIPTORS / str(file.fileno())
        access.impose(name)
        yield file
        file.flush()
        os.fsync(file.fileno())
        if name != hidden:
            # Any `src_dir_fd` selects linkat(), which unlike link() follows the /proc entry.
            os.link(name, hidden, src_dir_fd=file.fileno())


def _create(name: str, flags: int, mode: int) -> int:
    """A descriptor of a new file, which has no name yet where the file system offers that."""
    if hasattr(os, "O_TMPFILE") and _DESCRIPTORS.is_dir():
        with suppress(OSError):
            return os.open(Path(name).parent, os.O_TMPFILE | os.O_RDWR, mode)
    return os.open(name, flags, mode)
