"""The user's private folder, in which the app keeps everything from one start to the next."""

import json
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import atomic_path

Json = dict[str, Any]
KIND, VERSION = "app folder", 1
HEADER, LOCK, RECORD = "ddsp-dereverb.json", "ddsp-dereverb.lock", "record.json"
ANOTHER = "choose another `folder`"


def read_record(path: Path) -> Json:
    return dict(json.loads(path.read_bytes()))


def write_record(path: Path, record: Json) -> None:
    with atomic_path(path, overwrite=True, sources=[]) as partial:
        partial.write_text(json.dumps(record, indent=1), "ascii")


class Store:
    """`notices` say what could not be read back. `port` is that of the last start, or 0."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.scratch = folder, folder / "scratch"
        self.notices: list[str] = []
        self.secret, self.port = secrets.token_hex(24), 0
        with self.salvaging("The app's address could not be read back, so it has a new one."):
            header = read_record(folder / HEADER)
            if header["version"] > VERSION:
                cause = f"was written by a newer release (version {header['version']})"
                raise FileError(folder, Message("newer_store", cause, f"upgrade, or {ANOTHER}"))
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
        with self.draft() as dustbin, suppress(FileNotFoundError):
            folder.rename(dustbin / folder.name)

    def size(self) -> int:
        total = 0
        for parent, _, names in os.walk(self.folder):
            with suppress(FileNotFoundError):  # deleted meanwhile
                total += sum(Path(parent, name).stat().st_size for name in names)
        return total


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """For one app at a time. What an earlier one left half done is deleted."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if (names := {path.name for path in folder.iterdir()}) and not names & {HEADER, LOCK}:
        raise FileError(folder, Message("bad_store", "holds files that are not the app's", ANOTHER))
    folder.chmod(0o700)
    if os.name == "posix" and folder.stat().st_mode & 0o077:
        raise FileError(folder, Message("bad_store", "cannot be made private", ANOTHER))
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
        yield store
        shutil.rmtree(store.scratch, ignore_errors=True)
