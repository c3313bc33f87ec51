"""Convolutions that train faster on processors without AVX-512."""

from typing import Any

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.parallel import is_plain

# There, oneDNN's gradient for the weights takes 1.7 times as long with the channels last.
SLOW_CHANNELS_LAST = torch.backends.cpu.get_cpu_capability() == "AVX2"


class GradientsApart(torch.autograd.Function):
    """The convolution, with each of its gradients taken in the layout that is fastest for it."""

    @staticmethod
    def forward(context: Any, image: Tensor, weight: Tensor, bias: Tensor, padding: Any) -> Tensor:
        context.padding = padding
        context.save_for_backward(image, weight)
        return nn.functional.conv2d(image, weight, bias, padding=padding)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        image, weight = context.saved_tensors
        gradients = torch.ops.aten.convolution_backward
        shape = (weight, [len(weight)], [1, 1], context.padding, [1, 1], False, [0, 0], 1)
        of_image = None
        if context.needs_input_grad[0]:
            of_image = gradients(gradient, image, *shape, [True, False, False])[0]
        own = gradients(gradient.contiguous(), image.contiguous(), *shape, [False, True, True])
        return of_image, own[1], own[2], None


class QuickConv2d(nn.Conv2d):
    """For a stride of 1."""

    def forward(self, image: Tensor) -> Tensor:
        learning = SLOW_CHANNELS_LAST and self.weight.requires_grad and torch.is_grad_enabled()
        if learning and is_plain(image.detach()) and not torch.is_autocast_enabled("cpu"):
            result: Tensor = GradientsApart.apply(image, self.weight, self.bias, self.padding)
            return result
        return super().forward(image)


class Conv3x3(QuickConv2d):
    """It keeps the size of its image."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)
