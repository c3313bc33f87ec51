"""What each rank has made of a manifest, in notes on the disk that they share.

A rank holds a lock on its note while it runs, which the system takes away if it dies.
"""

import json
import os
import time
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from ddsp_dereverb.batches.options import BatchOptions
from ddsp_dereverb.io.atomic import atomic_file

VERSION = 1
_LAUNCH = ("SLURM_JOB_ID", "SLURM_STEP_ID", "TORCHELASTIC_RUN_ID", "TORCHELASTIC_RESTART_COUNT")


class Shares(ExitStack):
    """Notes stay, so that one rank can be run again. Only those with the same `key` count."""

    def __init__(self, manifest: Path, key: str, options: BatchOptions) -> None:
        super().__init__()
        self._is_cancelled, count = options.is_cancelled, options.world_size
        folder = manifest.parent / ".ranks"
        self._files = [folder / f"{manifest.name}.{at}of{count}" for at in range(count)]
        self._own, self._key = self._files[options.rank], f"{VERSION} {key}"
        self._begun = [self._key, [os.environ.get(name) for name in _LAUNCH]]

    def begin(self) -> None:
        self._own.parent.mkdir(parents=True, exist_ok=True)
        self._own.unlink(missing_ok=True)
        file = self.enter_context(self._own.open("w"))
        with suppress(ImportError, OSError):  # without locks, a rank is only known by its end
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
            print(json.dumps({"begun": self._begun}), file=file, flush=True)

    def end(self, made: list[Any]) -> None:
        with atomic_file(self._own, overwrite=True, sources=[]) as file:
            file.write(json.dumps({"key": self._key, "made": made}).encode())
        self.close()

    def ended(self) -> list[list[Any] | None]:
        """What each has made, or None if it has not ended."""
        return [x["made"] if x.get("key") == self._key else None for x in map(_read, self._files)]

    def dead(self) -> list[int]:
        """The ranks that began and will never end. Waits for those that run."""
        return [rank for rank, file in enumerate(self._files) if self._dies(file)]

    def _dies(self, file: Path) -> bool:
        while _read(file).get("begun") == self._begun:
            if not _is_locked(file):
                return _read(file).get("begun") == self._begun  # unless it has just ended
            if self._is_cancelled():
                raise CancelledError
            time.sleep(0.2)
        return False


def _read(file: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(note := json.loads(file.read_bytes()), dict):
            return note
    return {}


def _is_locked(path: Path) -> bool:
    import fcntl

    try:
        with path.open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
