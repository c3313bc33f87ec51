"""The user's private folder, in which the app keeps everything from one start to the next."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock, Timeout
from pydantic import TypeAdapter

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import atomic_path

Json = dict[str, Any]
KIND, VERSION = "app folder", 1
HEADER, LOCK, RECORD = "ddsp-dereverb.json", "ddsp-dereverb.lock", "record.json"
ANOTHER = "choose another `folder`"
T = TypeVar("T")
_adapter: Any = cache(TypeAdapter)


def read_record(path: Path, kind: type[T]) -> T:
    return _adapter(kind).validate_json(path.read_bytes())


def write_record(path: Path, record: object) -> None:
    """A dict, or a dataclass, whose fields are then part of the format."""
    with atomic_path(path, overwrite=True, sources=[]) as partial:
        partial.write_bytes(_adapter(type(record)).dump_json(record, indent=1))


class Store:
    """`notices` say what could not be read back. `port` is that of the last start, or 0."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.scratch = folder, folder / "scratch"
        self.notices: list[str] = []
        self.secret, self.port = secrets.token_hex(24), 0
        with self.salvaging("The app's address could not be read back, so it has a new one."):
            header = read_record(folder / HEADER, Json)
            if header["version"] > VERSION:
                cause = f"was written by a newer release (version {header['version']})"
                raise FileError(folder, "newer_store", cause, f"upgrade, or {ANOTHER}")
            if len(bytes.fromhex(header["secret"])) == 24 and header["port"] in range(2**16):
                self.secret, self.port = header["secret"], header["port"]

    @property
    def address(self) -> str:
        return f"http://127.0.0.1:{self.port}/?token={self.secret}"

    def serve_on(self, port: int) -> None:
        # Whoever listens on the old port now is sent the secret by any page that is still open.
        if port != self.port:
            self.secret, self.port = secrets.token_hex(24), port
        header = {"kind": KIND, "version": VERSION, "secret": self.secret, "port": port}
        write_record(self.folder / HEADER, header)

    @contextmanager
    def salvaging(self, notice: str) -> Iterator[None]:
        """For reading a record. One that is absent or damaged ends the block, and not the app."""
        try:
            yield
        except FileError:
            raise
        except FileNotFoundError:
            pass
        except (OSError, ValueError, LookupError, TypeError):
            self.notices.append(notice)

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """A new folder, which is deleted unless the block has moved it into its place."""
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def delete(self, folder: Path) -> None:
        """In one step, so that no kill leaves half of it in a list."""
        with suppress(FileNotFoundError):
            shutil.rmtree(folder.rename(self.scratch / secrets.token_hex(8)))

    def size(self) -> int:
        """In bytes, without what is only passing through."""
        total = 0
        with suppress(FileNotFoundError):  # deleted meanwhile, so the next call will be right
            for path in self.folder.rglob("*"):
                total += path.stat().st_size * (path.is_file() and self.scratch not in path.parents)
        return total


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """For one app at a time. What an earlier one left half done is deleted."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if (names := {path.name for path in folder.iterdir()}) and not names & {HEADER, LOCK}:
        raise FileError(folder, "bad_store", "holds files that are not the app's", ANOTHER)
    folder.chmod(0o700)
    if os.name == "posix" and folder.stat().st_mode & 0o077:
        raise FileError(folder, "bad_store", "cannot be made private", ANOTHER)
    try:
        held = FileLock(folder / LOCK).acquire(blocking=False)
    except Timeout as error:
        address = Store(folder).address
        cause, remedy = f"is in use by the app at {address}", f"open that, or {ANOTHER}"
        raise FileError(folder, Message("app_running", cause, remedy, address=address)) from error
    with held:
        store = Store(folder)
        shutil.rmtree(store.scratch, ignore_errors=True)
        store.scratch.mkdir(exist_ok=True)
        try:
            yield store
        finally:
            shutil.rmtree(store.scratch, ignore_errors=True)
