"""Cutting a recording into overlapping blocks, and joining the processed blocks without a seam.

    block 0   |-------------- kept --------------\\fade\\ context |
    block 1                            | context /fade/-------------- kept --------------|

The cut depends on nothing but its length, so neither does the result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

FADE_SECONDS = 0.25
# Blocks of many channels or at high rates shrink to about this many samples in all.
SAMPLE_BUDGET = 1 << 23
_SHORTEST_STRIDE_SECONDS = 4.0
# As parts of the longest block. Blocks of one class share a call, and need little padding.
_LENGTH_CLASSES = (1 / 32, 1 / 16, *(eighths / 8 for eighths in range(1, 9)))


@dataclass(frozen=True)
class BlockGrid:
    """`count` blocks, `stride` apart, of the class that `padded` holds. All are in frames."""

    frames: int
    count: int
    stride: int
    context: int
    fade: int
    padded: int

    @classmethod
    def of(cls, frames: int, channels: int, rate: int, block: float, context: float) -> "BlockGrid":
        """Equal blocks that advance by at most `block` seconds. A short last one adapts poorly."""
        affordable = SAMPLE_BUDGET / (channels * rate) - 2 * context
        block = min(block, max(affordable, 2 * context, _SHORTEST_STRIDE_SECONDS))
        longest_stride, margin = max(round(block * rate), 4), math.ceil(context * rate)
        fade = min(round(FADE_SECONDS * rate), longest_stride // 4)
        overlap = 2 * margin + fade
        count = max(math.ceil((frames - overlap) / longest_stride), 1)
        stride = max(math.ceil((frames - overlap) / count), 0)
        needed = min(stride + overlap, frames)
        sizes = (math.ceil(part * (longest_stride + overlap)) for part in _LENGTH_CLASSES)
        return cls(frames, count, stride, margin, fade, next(x for x in sizes if x >= needed))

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

    def split(self, audio: Tensor) -> list[Tensor]:
        return [audio.narrow(-1, n * self.stride, self.length(n)) for n in range(self.count)]

    def joined(self, blocks: Sequence[Tensor]) -> Tensor:
        """Of what became of the blocks of `split`."""
        return torch.cat(list(map(Joiner(self).add, blocks)), -1)


class Joiner:
    """Takes the processed `(..., time)` blocks in order, and gives what each makes final."""

    def __init__(self, grid: BlockGrid) -> None:
        self._grid, self._index = grid, 0
        self._fading: Tensor | None = None

    def add(self, block: Tensor) -> Tensor:
        grid, kept = self._grid, self._grid.kept(self._index)
        start, stop = (frame - self._index * grid.stride for frame in (kept.start, kept.stop))
        final = block[..., start:stop]
        if self._fading is not None:
            # The two sides of a fade are nearly the same signal, so their weights sum to one.
            place = torch.arange(grid.fade, dtype=block.dtype, device=block.device) + 0.5
            rise = (place * (math.pi / 2 / grid.fade)).sin().square()
            faded = self._fading.lerp(final[..., : grid.fade], rise)
            final = torch.cat([faded, final[..., grid.fade :]], -1)
        self._fading, self._index = block[..., stop : stop + grid.fade].clone(), self._index + 1
        return final


def longest_block(channels: int, rate: int, block: float, context: float) -> int:
    """The most frames that a model is ever given."""
    return BlockGrid.of(2**40, channels, rate, block, context).padded
