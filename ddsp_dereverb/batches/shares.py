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
# How much later than its partners a rank may begin, if one launcher has started them all.
LATEST_START_SECONDS = 300.0
_LAUNCH = ("SLURM_JOB_ID", "SLURM_STEP_ID", "TORCHELASTIC_RUN_ID", "TORCHELASTIC_RESTART_COUNT")
# What only torchrun, and only srun, sets, each with the count of what it has started.
_LAUNCHERS = {"TORCHELASTIC_RUN_ID": "WORLD_SIZE", "SLURM_SRUN_COMM_PORT": "SLURM_STEP_NUM_TASKS"}
Share = list[Any] | None


class Shares(ExitStack):
    """Notes stay, so that one rank can be run again. Only those with the same `key` count."""

    def __init__(self, manifest: Path, key: str, options: BatchOptions) -> None:
        super().__init__()
        self._is_cancelled, count = options.is_cancelled, options.world_size
        folder = manifest.parent / ".ranks"
        self._files = [folder / f"{manifest.name}.{at}of{count}" for at in range(count)]
        self._own, self._key = self._files[options.rank], f"{VERSION} {key}"
        self._begun = [self._key, [os.environ.get(name) for name in _LAUNCH]]
        self._all_begin_by: float | None = None

    def begin(self) -> None:
        self._own.parent.mkdir(parents=True, exist_ok=True)
        self._own.unlink(missing_ok=True)
        file = self.enter_context(self._own.open("w"))
        with suppress(ImportError, OSError):  # without locks, a rank is only known by its end
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
            print(json.dumps({"begun": self._begun}), file=file, flush=True)
            counts = [os.environ.get(_LAUNCHERS[name]) for name in _LAUNCHERS if name in os.environ]
            if str(len(self._files)) in counts:
                self._all_begin_by = time.monotonic() + LATEST_START_SECONDS

    def end(self, made: list[Any]) -> None:
        with atomic_file(self._own, overwrite=True, sources=[]) as file:
            file.write(json.dumps({"key": self._key, "made": made}).encode())
        self.close()

    def share(self, rank: int) -> Share:
        """What it has made, or None if it has not ended."""
        note = _read(self._files[rank])
        return note["made"] if note.get("key") == self._key else None

    def ends(self, rank: int, before: Share) -> bool:
        """Whether it ends with another share than `before`. Waits while it runs or is still due."""
        while True:
            is_alive = _is_locked(self._files[rank]) or time.monotonic() < (self._all_begin_by or 0)
            if self.share(rank) not in (None, before):
                return True
            if not is_alive:
                return False
            if self._is_cancelled():
                raise CancelledError
            time.sleep(0.2)

    def was_started(self, rank: int) -> bool:
        return bool(self._all_begin_by) or _read(self._files[rank]).get("begun") == self._begun


def _read(file: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(note := json.loads(file.read_bytes()), dict):
            return note
    return {}


def _is_locked(path: Path) -> bool:
    try:
        import fcntl

        with path.open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return isinstance(error, BlockingIOError)
    return False
