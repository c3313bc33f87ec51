"""Layers in the forms that export, compile and run fastest. Results are the same up to rounding."""

import math
from collections.abc import Callable, Iterable, Sequence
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
# For `torch.lstm`: with biases, one layer, no dropout, no training, one way, and frames first.
_ONE_WAY = True, 1, 0.0, False, False, False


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


def suits_tiles(owner: nn.Module, values: Tensor, growth: float = 1) -> bool:
    """Whether they outgrow a CPU's cache, and no hook would take a tile for the whole."""
    if torch.is_grad_enabled() or not is_plain(values):
        return False
    inner = (part for child in owner.children() for part in child.modules())
    hooks = (part._forward_hooks or part._forward_pre_hooks for part in inner)
    is_large = growth * values.numel() >= 1.5 * TILE_ELEMENTS
    return is_large and not nn.modules.module._global_forward_hooks and not any(hooks)


class Tiles:
    """Overlapping pieces of `like`, for layers of `owner` that see no further than `reach` steps.

    A CPU otherwise spends a fifth more time, on fetching fresh memory. The second axis of every
    input and output holds a whole multiple of `steps`. Pieces shrink by the factor `growth`.
    """

    def __init__(
        self, owner: nn.Module, like: Tensor, steps: int, reach: int, growth: float = 1
    ) -> None:
        self._steps = steps
        self._spans: list[tuple[range, range]] = []
        if suits_tiles(owner, like, growth) and steps >= 24 * reach:
            size = max(TILE_ELEMENTS * steps / (growth * like.numel()), 16 * reach)
            size = math.ceil(steps / math.ceil(steps / size))  # so that none is a sliver
            for start in range(0, steps, size):
                seen = range(max(start - reach, 0), min(start + size + reach, steps))
                self._spans.append((range(start, min(start + size, steps)), seen))

    def cut(self, *inputs: Tensor | None) -> list[Sequence[Any]]:
        return [
            [x if x is None else _part(x, seen, range(self._steps)) for x in inputs]
            for _, seen in self._spans
        ] or [inputs]

    def joined(self, tiles: Iterable[Tensor]) -> Tensor:
        """They are fetched one by one, and need not all be held."""
        if not self._spans:
            return next(iter(tiles))
        for (own, seen), tile in zip(self._spans, tiles, strict=True):
            if not own.start:
                shape = len(tile), tile.shape[1] // len(seen) * self._steps, *tile.shape[2:]
                in_memory = sorted(range(tile.ndim), key=tile.stride, reverse=True)
                whole = torch.empty_permuted(shape, in_memory, dtype=tile.dtype)
            _part(whole, own, range(self._steps)).copy_(_part(tile, own, seen))
        return whole

    def map(self, layers: Callable[..., Tensor], *inputs: Tensor | None) -> Tensor:
        return self.joined(layers(*each) for each in self.cut(*inputs))


def _part(values: Tensor, span: range, of: range) -> Tensor:
    each = values.shape[1] // len(of)
    return values.narrow(1, (span.start - of.start) * each, len(span) * each)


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
        if suits_tiles(self, rows):
            return self._in_cached_runs(rows.transpose(0, 1)).transpose(0, 1)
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

    def _in_cached_runs(self, frames: Tensor) -> Tensor:
        """For `(frame, row, width)`. A CPU takes half as long again over all frames at once."""
        size = max(TILE_ELEMENTS // 4 // frames[0].numel(), 1)
        history = frames.new_empty(frames.shape)
        for way, half in enumerate(history.chunk(2, -1)):
            state = 2 * [torch.zeros_like(half[:1])]
            weights = list[Tensor](self.along_time.all_weights[way])
            runs = list(zip(frames.split(size), half.split(size), strict=True))
            for run, result in reversed(runs) if way else runs:
                found, *state = torch.lstm(run.flip(0) if way else run, state, weights, *_ONE_WAY)
                result.copy_(found.flip(0) if way else found)
        return history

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
