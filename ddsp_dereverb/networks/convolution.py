"""Convolutions and dense layers in the forms that a CPU runs fastest. Results are the same."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.parallel import is_plain
from ddsp_dereverb.dsp.products import INSTRUCTIONS, ON_INTEL, is_inference, linear
from ddsp_dereverb.networks.winograd import RUN_ELEMENTS, winograd

# There, oneDNN's gradient for the weights takes 1.7 times as long with the channels last.
SLOW_CHANNELS_LAST = INSTRUCTIONS == "AVX2"
# From this width on, `winograd` saves more than its transforms cost. It needs a BLAS that is as
# fast as oneDNN.
WINOGRAD_WIDTH = {"AVX2": 48, "AVX512": 96 if ON_INTEL else math.inf}.get(INSTRUCTIONS, math.inf)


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


def convolved(image: Tensor, weight: Tensor, bias: Any, stride: Any, padding: Any) -> Tensor:
    learning = SLOW_CHANNELS_LAST and weight.requires_grad and torch.is_grad_enabled()
    apart = learning and stride == (1, 1) and is_plain(image.detach())
    if apart and not torch.is_autocast_enabled("cpu"):
        result: Tensor = GradientsApart.apply(image, weight, bias, padding)
        return result
    return nn.functional.conv2d(image, weight, bias, stride, padding)


class FrameConv(nn.Conv2d):
    """For `(batch, width, band, frame)` images that lie frame by frame in memory, width last."""

    def forward(self, image: Tensor) -> Tensor:
        turned = self.weight.mT, self.bias, self.stride[::-1], self.padding[::-1]
        return convolved(image.mT, *turned).mT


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

    def forward(self, image: Tensor) -> Tensor:
        wide = min(self.in_channels, self.out_channels) >= WINOGRAD_WIDTH
        quick = wide and image.ndim == 4 and is_inference(image, self.weight, self.bias)
        if quick and image[:1].numel() >= RUN_ELEMENTS:
            assert self.bias is not None
            return winograd(image.mT, self.weight.mT, self.bias).mT
        return super().forward(image)


class Dense(nn.Linear):
    def forward(self, rows: Tensor) -> Tensor:
        return linear(rows, self.weight, self.bias)
