"""Cutting a file into overlapping blocks, and joining the processed blocks without a seam.

    block 0   |-------------- kept --------------\\fade\\ context |
    block 1                            | context /fade/-------------- kept --------------|

The cut depends on nothing but the file, so neither does the result.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ddsp_dereverb.io.formats import AudioInfo
from ddsp_dereverb.io.reader import AudioReader, Rechunker

FADE_SECONDS = 0.25
# Blocks of many channels or at high rates shrink to about this many samples in all.
SAMPLE_BUDGET = 1 << 23
_SHORTEST_STRIDE_SECONDS = 4.0
# Padded lengths as parts of the longest block. There are few, so that files can share a call.
_LENGTH_CLASSES = (1 / 32, 1 / 16, *(eighths / 8 for eighths in range(1, 9)))


@dataclass(frozen=True)
class BlockGrid:
    """`count` blocks, `stride` apart, each padded with zeros to `padded`. All are in frames."""

    frames: int
    count: int
    stride: int
    context: int
    fade: int
    padded: int

    @property
    def overlap(self) -> int:
        return 2 * self.context + self.fade

    def length(self, index: int) -> int:
        """The frames of the file in a block."""
        return min(self.stride + self.overlap, self.frames - index * self.stride)

    def kept(self, index: int) -> range:
        """The frames of the file that are final once this block is in."""
        start = index * self.stride + self.context
        return range(
            start if index else 0, start + self.stride if index < self.count - 1 else self.frames
        )


def _spacing(channels: int, rate: int, block: float, context: float) -> tuple[int, int, int]:
    """The longest stride, the context and the fade, in frames."""
    affordable = SAMPLE_BUDGET / (channels * rate) - 2 * context
    block = min(block, max(affordable, 2 * context, _SHORTEST_STRIDE_SECONDS))
    stride = max(round(block * rate), 4)
    return stride, math.ceil(context * rate), min(round(FADE_SECONDS * rate), stride // 4)


def longest_block(channels: int, rate: int, block: float, context: float) -> int:
    """The most frames that a model is ever given."""
    stride, margin, fade = _spacing(channels, rate, block, context)
    return stride + 2 * margin + fade


def block_grid(info: AudioInfo, block: float, context: float) -> BlockGrid:
    """Equal blocks that advance by at most `block` seconds. A short last one would adapt poorly."""
    longest_stride, margin, fade = _spacing(info.channels, info.rate, block, context)
    overlap = 2 * margin + fade
    count = max(math.ceil((info.frames - overlap) / longest_stride), 1)
    stride = max(math.ceil((info.frames - overlap) / count), 0)
    needed = min(stride + overlap, info.frames)
    sizes = (math.ceil(part * (longest_stride + overlap)) for part in _LENGTH_CLASSES)
    padded = next(size for size in sizes if size >= needed)
    return BlockGrid(info.frames, count, stride, margin, fade, padded)


def cut(
    reader: AudioReader, grid: BlockGrid, channels: Sequence[int] | None = None
) -> Iterator[np.ndarray]:
    """The padded blocks of a file, or of some of its channels, as float32 `(channel, time)`."""
    stream = Rechunker(reader, channels)
    shared = np.empty((stream.channels, 0), np.float32)
    for index in range(grid.count):
        block = np.zeros((stream.channels, grid.padded), np.float32)
        block[:, : shared.shape[1]] = shared
        stream.fill(block[:, shared.shape[1] : grid.length(index)].T)
        shared = block[:, grid.stride : grid.length(index)].copy()
        yield block


class Joiner:
    """Takes the processed blocks in order, and gives what each makes final."""

    def __init__(self, grid: BlockGrid) -> None:
        self._grid, self._index = grid, 0
        self._fading: np.ndarray | None = None
        # The two sides of a fade are nearly the same signal, so their weights sum to one.
        self._rise = np.sin(np.pi / 2 * (np.arange(grid.fade) + 0.5) / grid.fade)[:, None] ** 2

    def add(self, block: np.ndarray) -> np.ndarray:
        """From `(channel, time)` to `(time, channel)`."""
        grid, kept = self._grid, self._grid.kept(self._index)
        start, stop = (frame - self._index * grid.stride for frame in (kept.start, kept.stop))
        final = block[:, start:stop].T.copy()
        if self._fading is not None:
            final[: grid.fade] = self._fading + self._rise * (final[: grid.fade] - self._fading)
        self._fading = block[:, stop : stop + grid.fade].T.copy()
        self._index += 1
        return final
