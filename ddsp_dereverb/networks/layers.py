"""Layers in the forms that a CPU runs fastest. Results are the same up to rounding."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.parallel import is_plain
from ddsp_dereverb.dsp.products import linear

# Values of the largest input in one tile. A few such tensors fit in a cache.
TILE_ELEMENTS = 2**19


class FrameConv(nn.Conv2d):
    """For `(batch, width, band, frame)` images that lie frame by frame in memory, width last."""

    def forward(self, image: Tensor) -> Tensor:
        turned: Any = self.weight.mT, self.bias, self.stride[::-1], self.padding[::-1]
        return nn.functional.conv2d(image.mT, *turned).mT


class FrameUpsampling(nn.ConvTranspose2d):
    """Spreads each point of a `FrameConv`'s image over so many bands and frames."""

    def __init__(self, inputs: int, outputs: int, factors: tuple[int, int]) -> None:
        super().__init__(inputs, outputs, factors, factors)

    def forward(self, image: Tensor) -> Tensor:  # type: ignore[override]
        turned = self.weight.mT, self.bias, self.stride[::-1]
        return nn.functional.conv_transpose2d(image.mT, *turned).mT


class Conv3x3(FrameConv):
    """It keeps the size of its image."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)


class Dense(nn.Linear):
    def forward(self, rows: Tensor) -> Tensor:
        return linear(rows, self.weight, self.bias)


def is_hooked(module: nn.Module) -> bool:
    """Whether someone watches its layers, and would take a tile for the whole."""
    inner = (part for child in module.children() for part in child.modules())
    everywhere = bool(nn.modules.module._global_forward_hooks)
    return everywhere or any(part._forward_hooks or part._forward_pre_hooks for part in inner)


def in_tiles(
    owner: nn.Module,
    layers: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor | None],
    steps: int,
    reach: int,
    growth: float = 1,
) -> Sequence[Tensor]:
    """`layers(*inputs)` in overlapping pieces, for layers that see no further than `reach` steps.

    A CPU otherwise spends a fifth more time, on fetching fresh memory. The second axis of every
    input and output holds a whole multiple of `steps`. Pieces shrink by the factor `growth`.
    """
    given = [x for x in inputs if x is not None]
    if torch.is_grad_enabled() or not is_plain(*given):
        return layers(*inputs)
    size = max(TILE_ELEMENTS * steps / max(growth * x.numel() + 1 for x in given), 16 * reach)
    if steps < 1.5 * size or is_hooked(owner):
        return layers(*inputs)
    size = math.ceil(steps / math.ceil(steps / size))  # so that none is a sliver

    def part(values: Tensor, start: int, stop: int, of: int) -> Tensor:
        return values.unflatten(1, (of, -1))[:, start:stop].flatten(1, 2)

    def whole(tile: Tensor, of: int) -> Tensor:
        shape = len(tile), tile.shape[1] // of * steps, *tile.shape[2:]
        in_memory = sorted(range(tile.ndim), key=tile.stride, reverse=True)
        return torch.empty_permuted(shape, in_memory, dtype=tile.dtype)

    outputs: list[Tensor] = []
    for start in range(0, steps, size):
        stop = min(start + size, steps)
        first, last = max(start - reach, 0), min(stop + reach, steps)
        tiles = layers(*(x if x is None else part(x, first, last, steps) for x in inputs))
        outputs = outputs or [whole(tile, last - first) for tile in tiles]
        for output, tile in zip(outputs, tiles, strict=True):
            own = part(tile, start - first, stop - first, last - first)
            part(output, start, stop, steps).copy_(own)
    return outputs
