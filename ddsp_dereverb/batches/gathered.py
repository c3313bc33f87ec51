"""The cleaned blocks of one file, joined and set aside until all of them are known."""

import math
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.dereverb.cleaned import Cleaned, Gatherer
from ddsp_dereverb.dsp.blocks import BlockGrid
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.io.atomic import nearest_existing

_BYTES_IN_MEMORY = 1 << 22


class Spool:
    """Samples in a nameless file beside `output`. The system's own folder is often in memory."""

    def __init__(self, output: Path, channels: int) -> None:
        self._output, self._channels = output, channels
        folder = str(nearest_existing(output.parent))
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY, prefix=".", dir=folder)  # noqa: SIM115

    def add(self, samples: np.ndarray) -> None:
        """Float32 `(time, channel)`. Silence takes no room on most disks."""
        try:
            if samples.any():
                self._file.write(np.ascontiguousarray(samples).data)
            elif self._file.seek(samples.nbytes, os.SEEK_CUR) > _BYTES_IN_MEMORY:
                self._file.rollover()
            self._file.flush()
        except OSError as error:
            error.filename = str(self._output)
            raise

    def pieces(self, lengths: Iterable[int]) -> Iterator[Tensor]:
        """From the start, as float64 `(1, channel, time)`."""
        self._file.seek(0)
        for frames in lengths:
            size = 4 * frames * self._channels
            samples = np.frombuffer(self._file.read(size).ljust(size, b"\0"), np.float32)
            yield torch.from_numpy(samples.reshape(frames, -1).astype(np.float64)).T[None]

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, flushing fails once more
            self._file.close()


class Gathered:
    """`spools` hold the audio, and then any two layers of music."""

    def __init__(self, output: Path, grid: BlockGrid, rate: int) -> None:
        self._output, self._gatherer = output, Gatherer(grid, rate)
        self._methods: dict[str, None] = {}
        self._fits: list[tuple[float, int]] = []
        self.spools: list[Spool] = []

    def add(self, block: Cleaned) -> None:
        layers = [layer[0].numpy().T for layer in self._gatherer.add(block)]
        if not np.isfinite(layers[0]).all():
            cause = "processing gave samples that are not finite"
            raise InputError("not_finite", cause, "check its level, or try another method")
        self.spools = self.spools or [Spool(self._output, each.shape[1]) for each in layers]
        for spool, layer in zip(self.spools, layers, strict=True):
            spool.add(layer)
        self._methods |= dict.fromkeys(block.methods[0].split("+"))
        self._fits += [(fit, len(layers[0])) for fit in block.fit if not math.isnan(fit)]

    def whole(self, links: Tensor) -> Cleaned:
        """What was found in all of it. The fit is the mean over the blocks that have one."""
        whole = self._gatherer.whole(links)
        whole.methods = ["+".join(sorted(self._methods, key=lambda name: name != "calibrated"))]
        if self._fits:
            fits, lengths = zip(*self._fits, strict=True)
            whole.fit = [float(np.average(fits, weights=lengths))]
        return whole

    def close(self) -> None:
        for spool in self.spools:
            spool.close()
