"""The processed blocks of one file, joined and set aside until all of them are known."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ddsp_dereverb.batches.blocks import Joiner
from ddsp_dereverb.batches.spool import Spool
from ddsp_dereverb.dereverb.programme.timeline import kept_steps
from ddsp_dereverb.dsp.blocks import BlockGrid


class GatheredMusic:
    """The `music` and the `timelines` of a file's `Layers`."""

    def __init__(self, output: Path, channels: int, grid: BlockGrid, rate: int) -> None:
        self._grid, self._rate, self._rows = grid, rate, 2 * channels
        self._joiner, self._spool = Joiner(grid), Spool(output, 2 * channels)
        self._timelines: list[np.ndarray] = []

    def add(self, index: int, music: np.ndarray | None, timelines: np.ndarray) -> None:
        """The next block's `(2, channel, time)` and `(channel, row, step)`."""
        shape = (self._rows, self._grid.length(index))
        rows = np.zeros(shape, np.float32) if music is None else music.reshape(self._rows, -1)
        self._spool.add(self._joiner.add(rows))
        self._timelines.append(kept_steps(timelines, self._grid, index, self._rate))

    def timelines(self, links: np.ndarray) -> np.ndarray:
        """Linked channels share theirs, since a block alone may take them for separate ones."""
        whole = np.concatenate(self._timelines, -1)
        groups = (whole[linked > 0] for linked in links)
        return np.stack([np.concatenate([x[:, :2].max(0), x[:, 2:].mean(0)]) for x in groups])

    def pieces(self, lengths: Iterable[int]) -> Iterator[np.ndarray]:
        """As `(2, channel, time)`."""
        return (piece.T.reshape(2, -1, len(piece)) for piece in self._spool.pieces(lengths))

    def close(self) -> None:
        self._spool.close()
