"""Running layers over a long recording piece by piece.

A CPU otherwise spends a third of its time on fetching fresh memory for the layers' results.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ddsp_dereverb.dsp.parallel import is_plain

# Values of the largest input in one tile. A few such tensors fit in a cache.
TILE_ELEMENTS = 2**19
# An LSTM takes half as long again on 8 rows at a time.
FEWEST_STEPS = 16


def in_tiles(
    layers: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor | None],
    axis: int,
    steps: int,
    reach: int = 0,
) -> Sequence[Tensor]:
    """`layers(*inputs)`, for layers that see no further than `reach` steps along `axis`.

    That axis of every input and output holds a whole multiple of `steps`. GPUs, traced graphs and
    whatever needs gradients take it in one piece.
    """
    given = [x for x in inputs if x is not None]
    if not is_plain(*given) or torch.is_grad_enabled():
        return layers(*inputs)
    size = max(TILE_ELEMENTS * steps // max(x.numel() for x in given), 16 * reach, FEWEST_STEPS)
    if steps < 1.5 * size:
        return layers(*inputs)
    size = math.ceil(steps / math.ceil(steps / size))  # so that the last is no sliver

    def part(values: Tensor, start: int, stop: int, of: int = steps) -> Tensor:
        each = values.shape[axis] // of
        return values.narrow(axis, start * each, (stop - start) * each)

    outputs: list[Tensor] = []
    for start in range(0, steps, size):
        stop = min(start + size, steps)
        low, high = max(start - reach, 0), min(stop + reach, steps)
        results = layers(*(x if x is None else part(x, low, high).contiguous() for x in inputs))
        for result in results[len(outputs) :]:
            shape = list(result.shape)
            shape[axis] = shape[axis] // (high - low) * steps
            outputs.append(result.new_empty(shape))
        for output, result in zip(outputs, results, strict=True):
            part(output, start, stop).copy_(part(result, start - low, stop - low, high - low))
    return outputs
