"""Layers in the forms that export, compile and run fastest. Results are the same up to rounding."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.devices import is_plain, linear
from ddsp_dereverb.dsp.lengths import Lengths
from ddsp_dereverb.dsp.stft import full_precision

# Values of the largest input in one tile. A few such tensors fit in a cache.
TILE_ELEMENTS = 2**19

# cuDNN refuses more, which is 35 minutes for the restoring network.
MOST_STEPS = 65_535
Memory = tuple[Tensor, Tensor]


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


# It keeps the size of its image.
Conv3x3 = partial(FrameConv, kernel_size=3, padding=1)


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


class Recurrent(nn.Module):
    """A base for modules with an LSTM, which lets them export, compile and run on cuDNN."""

    def add_recurrence(self, width: int, both_ways: bool = True) -> None:
        """One that runs a single way takes `(frame, row, width)`."""
        hidden = width // 2 if both_ways else width
        self.along_time = nn.LSTM(width, hidden, batch_first=both_ways, bidirectional=both_ways)
        # The LSTM's own table, in a holder so that `torch.export` does not swap it for a copy.
        self.recurrent = SimpleNamespace(weights=self.along_time._parameters, both_ways=both_ways)

    def train(self, mode: bool = True) -> Self:
        # cuDNN passes gradients only through an LSTM in training mode, which changes nothing else.
        super().train(mode).along_time.train()
        return self

    def recur(self, rows: Tensor, counts: Lengths = None) -> Tensor:
        """From `(row, frame, width)` to the same shape, for rows that have `counts` frames."""
        if counts is None:
            return self.both_ways(rows)
        # The backward half must start at a row's own end. Packing would do that, but it waits for
        # a GPU and is several times as slow on a CPU, so the rows also run with their ends aligned.
        frames, half = rows.shape[1], rows.shape[2] // 2
        index, counts = torch.arange(frames, device=rows.device)[:, None], counts[:, None, None]
        aligned = rows.take_along_dim((index + counts) % frames, 1)
        onward, backward = self.both_ways(torch.cat([rows, aligned])).chunk(2)
        backward = backward[..., half:].take_along_dim((index - counts) % frames, 1)
        return torch.cat([onward[..., :half], backward], -1)

    def both_ways(self, rows: Tensor) -> Tensor:
        if not rows.is_cuda or rows.shape[1] <= MOST_STEPS:
            return self.run(rows)[0]
        # The directions never meet, so each can be carried through the runs in its own order.
        runs, half = rows.split(MOST_STEPS, 1), rows.shape[2] // 2
        onward, backward, early, late = [], [], None, None
        for first, last in zip(runs, reversed(runs), strict=True):
            (there, early), (back, late) = self.run(first, early), self.run(last, late)
            onward.append(there[..., :half])
            backward.append(back[..., half:])
        return torch.cat([torch.cat(onward, 1), torch.cat(backward[::-1], 1)], -1)

    def run(self, rows: Tensor, state: Memory | None = None) -> tuple[Tensor, Memory]:
        """`along_time`, in its weights' precision on CUDA.

        Any autocast would run it in float16 there, in which a third of its gradients can vanish.
        """
        weights, both_ways = list(self.recurrent.weights.values()), self.recurrent.both_ways
        if rows.is_cuda:
            dtype = weights[0].dtype
            rows, state = rows.to(dtype), state and (state[0].to(dtype), state[1].to(dtype))
        with full_precision(rows) if rows.is_cuda else nullcontext():
            if not torch.compiler.is_dynamo_compiling():
                found: tuple[Tensor, Memory] = self.along_time(rows, state)
                return found
            # `torch.compile` refuses to touch an `nn.LSTM`, but takes the operation behind it.
            start = state or 2 * (rows.new_zeros(2, len(rows), rows.shape[-1] // 2),)
            settings = True, 1, 0.0, True, both_ways, both_ways
            history, hidden, cell = torch.lstm(rows, start, weights, *settings)
            return history, (hidden, cell)
