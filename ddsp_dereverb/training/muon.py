"""The Muon optimiser for whole networks. Torch's own refuses convolutions and biases."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def orthogonalise(matrices: Tensor) -> Tensor:
    """Push the singular values of `(matrix, row, column)` towards 1 in five Newton-Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = matrices @ matrices.mT
        shaping = torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrices = torch.baddbmm(matrices, shaping, matrices, beta=3.4445)
    return matrices


def matrix_shape(weight: Tensor) -> tuple[int, ...]:
    """That of a kernel when it is flattened, or none for what is left to Adam."""
    shape = (len(weight), weight.numel() // len(weight)) if weight.ndim > 1 else (0,)
    return shape if min(shape) >= 8 else ()


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum for weight matrices and kernels, and Adam for the rest.

    Matrices of one shape take their step together, and so does all the rest.
    With `half`, it orthogonalises in bfloat16, which is twice as fast where the processor has that.
    """

    def __init__(
        self, params: Iterable[Tensor], lr: float, weight_decay: float = 0.0, half: bool = False
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})
        self.half = half

    def directions(self, weights: list[Tensor], shape: tuple[int, ...]) -> list[Tensor]:
        states = [self.state[weight] for weight in weights]
        for weight, state in zip(weights, states, strict=True):
            if not state:
                state.update(mean=torch.zeros_like(weight), square=torch.zeros_like(weight))
            state["count"] = state.get("count", 0) + 1
        gradients: list[Any] = [weight.grad for weight in weights]
        means, squares, counts = ([x[key] for x in states] for key in ("mean", "square", "count"))
        torch._foreach_lerp_(means, gradients, 0.07)
        if shape:
            ahead = torch.stack([x.flatten(1) for x in torch._foreach_lerp(means, gradients, 0.07)])
            matrices = orthogonalise(ahead.bfloat16() if self.half else ahead).to(ahead.dtype)
            # Scaled to the size of a typical Adam step, so that one learning rate serves both.
            matrices = (0.2 * math.sqrt(max(shape)) * matrices).contiguous()
            return [matrix.view_as(x) for matrix, x in zip(matrices, weights, strict=True)]
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 0.01)
        roots = torch._foreach_sqrt(torch._foreach_div(squares, [1 - 0.99**n for n in counts]))
        unbiased = torch._foreach_div(means, [1 - 0.93**n for n in counts])
        return list(torch._foreach_div(unbiased, torch._foreach_add(roots, 1e-8)))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                by_shape = defaultdict(list)
                for weight in (each for each in group["params"] if each.grad is not None):
                    by_shape[matrix_shape(weight)].append(weight)
                if decaying := [x for alike in by_shape.values() for x in alike if x.ndim > 1]:
                    torch._foreach_mul_(decaying, 1 - group["lr"] * group["weight_decay"])
                for shape, weights in by_shape.items():
                    torch._foreach_sub_(weights, self.directions(weights, shape), alpha=group["lr"])
        return loss
