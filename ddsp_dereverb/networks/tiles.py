"""Running layers over a long recording piece by piece.

A CPU otherwise spends a fifth more time, on fetching fresh memory for the layers' results. GPUs,
traced graphs, gradients and hooked layers get their input in one piece.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.parallel import is_plain

# Values of the largest input in one tile. A few such tensors fit in a cache.
TILE_ELEMENTS = 2**19
Inputs = Sequence[Tensor | None]


def is_hooked(module: nn.Module) -> bool:
    """Whether someone watches its layers, and would take a tile for the whole."""
    everywhere = nn.modules.module._global_forward_hooks
    inner = (part for child in module.children() for part in child.modules())
    return bool(everywhere) or any(x._forward_hooks or x._forward_pre_hooks for x in inner)


class Tiles:
    """Overlapping pieces, for layers that see no further than `reach` steps along `axis`.

    That axis of every input and output holds a whole multiple of `steps`. Layers that make
    their input much larger get smaller pieces, by the factor `growth`.
    """

    def __init__(
        self,
        inputs: Inputs,
        axis: int,
        steps: int,
        reach: int = 0,
        growth: float = 1,
        owner: nn.Module | None = None,
    ) -> None:
        given = [x for x in inputs if x is not None]
        self.axis, self.steps, self.reach, self.size = axis, steps, reach, None
        if is_plain(*given) and not torch.is_grad_enabled() and not (owner and is_hooked(owner)):
            elements = growth * max(x.numel() for x in given)
            size = max(int(TILE_ELEMENTS * steps / max(elements, 1)), 16 * reach, 1)
            if steps >= 1.5 * size:
                self.size = math.ceil(steps / math.ceil(steps / size))  # so that none is a sliver

    def _spans(self) -> Iterator[tuple[range, range]]:
        """The steps that each tile gives, and those that it sees."""
        assert self.size is not None
        for start in range(0, self.steps, self.size):
            stop = min(start + self.size, self.steps)
            seen = range(max(start - self.reach, 0), min(stop + self.reach, self.steps))
            yield range(start, stop), seen

    def _part(self, values: Tensor, span: range, of: range) -> Tensor:
        each = values.shape[self.axis] // len(of)
        return values.narrow(self.axis, (span.start - of.start) * each, len(span) * each)

    def cut(self, *inputs: Tensor | None) -> list[Sequence[Any]]:
        if self.size is None:
            return [inputs]
        whole = range(self.steps)
        return [
            [x if x is None else self._part(x, seen, whole) for x in inputs]
            for _, seen in self._spans()
        ]

    def joined(self, results: Iterable[Sequence[Tensor]]) -> Sequence[Tensor]:
        """Of what became of each tile. They are fetched one by one, and need not all be held."""
        if self.size is None:
            return next(iter(results))
        outputs: list[Tensor] = []
        for (own, seen), parts in zip(self._spans(), results, strict=True):
            for part in parts[len(outputs) :]:
                shape = list(part.shape)
                shape[self.axis] = shape[self.axis] // len(seen) * self.steps
                outputs.append(part.new_empty(shape))
            for output, part in zip(outputs, parts, strict=True):
                self._part(output, own, range(self.steps)).copy_(self._part(part, own, seen))
        return outputs


def in_tiles(
    layers: Callable[..., Sequence[Tensor]],
    inputs: Inputs,
    axis: int,
    steps: int,
    reach: int = 0,
    owner: nn.Module | None = None,
) -> Sequence[Tensor]:
    """`layers(*inputs)`, by way of `Tiles`."""
    tiles = Tiles(inputs, axis, steps, reach, 1, owner)
    return tiles.joined(layers(*parts) for parts in tiles.cut(*inputs))
