"""The Muon optimiser for whole networks. Torch's own refuses convolutions and biases."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def orthogonalise(matrix: Tensor) -> Tensor:
    """Push all singular values towards 1 with five Newton-Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        shaping = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, shaping, matrix, beta=3.4445)
    return matrix


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum for weight matrices and kernels, and Adam for the rest.

    With `half`, it orthogonalises in bfloat16, which is twice as fast where the processor has that.
    """

    def __init__(
        self, params: Iterable[Tensor], lr: float, weight_decay: float = 0.0, half: bool = False
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})
        self.half = half

    def direction(self, weight: Tensor, gradient: Tensor) -> Tensor:
        state = self.state[weight]
        if not state:
            state.update(count=0, mean=torch.zeros_like(weight), square=torch.zeros_like(weight))
        state["count"] += 1
        mean: Tensor = state["mean"].lerp_(gradient, 0.07)
        if weight.ndim > 1 and min(len(weight), weight[0].numel()) >= 8:
            matrix = mean.lerp(gradient, 0.07).flatten(1)
            matrix = orthogonalise(matrix.bfloat16() if self.half else matrix).to(weight.dtype)
            # Scaled to the size of a typical Adam step, so that one learning rate serves both.
            return 0.2 * math.sqrt(max(matrix.shape)) * matrix.reshape(weight.shape)
        square = state["square"].lerp_(gradient.square(), 0.01) / (1 - 0.99 ** state["count"])
        return mean / (1 - 0.93 ** state["count"]) / (square.sqrt() + 1e-8)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    if weight.grad is None:
                        continue
                    if weight.ndim > 1:
                        weight.mul_(1 - group["lr"] * group["weight_decay"])
                    weight.sub_(self.direction(weight, weight.grad), alpha=group["lr"])
        return loss
