"""A 3 by 3 convolution in a quarter of the multiplications: Lavin and Gray's F(4x4, 3x3).

Each patch of 6 by 6 points is read as a polynomial, and evaluated at 0, ±1, ±2 and infinity along
both axes. There the convolution is one matrix product for each of the 36 places, and
interpolation turns those into 4 by 4 results. They round about 115 dB below the image.
"""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.precision import exact_products

STEP, PATCH = 4, 6
PLACES = 0.0, 1.0, -1.0, 2.0, -2.0
# Values of the image in one go. Their patches, which are 2.25 times as many, stay in the cache.
RUN_ELEMENTS = 2**17


def _evaluation(terms: int) -> Tensor:
    """From a polynomial's coefficients to its values. At infinity, that is the highest one."""
    rows = [[place**degree for degree in range(terms)] for place in PLACES]
    return torch.tensor([*rows, [0] * (terms - 1) + [1]], dtype=torch.float64, device="cpu")


@cache
def _transforms(dtype: torch.dtype) -> tuple[Tensor, ...]:
    """For flattened patches, kernels and products. This is Toom-Cook multiplication, transposed."""
    along_one = _evaluation(PATCH).inverse().T, _evaluation(3), _evaluation(STEP).T
    return tuple(torch.kron(x.contiguous(), x.contiguous()).to(dtype) for x in along_one)


def winograd(image: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """`conv2d(image, weight, bias, padding=1)`, with the channels last in memory. No gradients."""
    of_patches, of_kernels, of_products = _transforms(image.dtype)
    (items, inputs, rows, columns), outputs = image.shape, len(weight)
    margins = 0, 0, 1, 1 + -columns % STEP, 1, 1 + -rows % STEP
    patches = pad(image.permute(0, 2, 3, 1), margins).unfold(1, PATCH, STEP).unfold(2, PATCH, STEP)
    down, across = patches.shape[1:3]
    result = image.new_empty(items, down, STEP, across, STEP, outputs)
    size = max(RUN_ELEMENTS // (items * STEP * columns * inputs), 1)
    with exact_products():
        kernels = (of_kernels @ weight.permute(2, 3, 1, 0).reshape(9, -1)).view(-1, inputs, outputs)
        for run, part in zip(patches.split(size, 1), result.split(size, 1), strict=True):
            values = of_patches @ run.permute(4, 5, 0, 1, 2, 3).reshape(PATCH**2, -1)
            products = values.view(PATCH**2, -1, inputs) @ kernels
            products[PATCH + 1] += bias  # what lies at (1, 1) reaches all 16 results unchanged
            found = of_products @ products.flatten(1)
            part.copy_(found.view(STEP, STEP, items, -1, across, outputs).permute(2, 3, 0, 4, 1, 5))
    return result.flatten(3, 4).flatten(1, 2)[:, :rows, :columns].permute(0, 3, 1, 2)
