"""Samples that wait in a nameless file, since a long take does not fit in memory."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ddsp_dereverb.io.atomic import nearest_existing

_BYTES_IN_MEMORY = 1 << 22


class Spool:
    """It lies beside `output`, since the system's temporary folder is often held in memory."""

    def __init__(self, output: Path, channels: int) -> None:
        self._output, self._channels = output, channels
        folder = str(nearest_existing(output.parent))
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY, prefix=".", dir=folder)  # noqa: SIM115

    def add(self, samples: np.ndarray) -> None:
        """Contiguous float32 `(time, channel)`. Silence takes no room on most disks."""
        try:
            if samples.any():
                self._file.write(samples.data)
            elif self._file.seek(samples.nbytes, os.SEEK_CUR) > _BYTES_IN_MEMORY:
                self._file.rollover()
            self._file.flush()
        except OSError as error:
            error.filename = str(self._output)
            raise

    def pieces(self, lengths: Iterable[int]) -> Iterator[np.ndarray]:
        """From the start, as float64 `(time, channel)`."""
        self._file.seek(0)
        for frames in lengths:
            size = 4 * frames * self._channels
            content = self._file.read(size).ljust(size, b"\0")
            yield np.frombuffer(content, np.float32).reshape(frames, -1).astype(np.float64)

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, flushing fails once more
            self._file.close()
