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
    """For an axis of the patches, for flattened kernels, and for an axis of the products.

    This is Toom-Cook multiplication, transposed.
    """
    of_kernels = torch.kron(_evaluation(3), _evaluation(3))
    transforms = _evaluation(PATCH).inverse().T, of_kernels, _evaluation(STEP).T
    return tuple(x.contiguous().to(dtype) for x in transforms)


def _convolve_strips(strips: Tensor, kernels: Tensor, bias: Tensor, result: Tensor) -> None:
    """From `(strip, PATCH, column * input)` into `(strip, STEP, column * output)`.

    The rows of a strip are transformed where they lie, which saves a copy on either side.
    """
    of_patches, _, of_products = _transforms(strips.dtype)
    count, (inputs, outputs) = len(strips), kernels.shape[1:]
    rows = torch.bmm(of_patches.expand(count, -1, -1), strips).view(count, PATCH, -1, inputs)
    values = of_patches @ rows.unfold(2, PATCH, STEP).permute(4, 1, 0, 2, 3).reshape(PATCH, -1)
    products = values.view(PATCH**2, -1, inputs) @ kernels
    products[PATCH + 1].add_(bias)  # what lies at (1, 1) reaches all 16 results unchanged
    columns = (of_products @ products.view(PATCH, -1)).view(STEP, PATCH, count, -1, outputs)
    rows = columns.permute(2, 1, 3, 0, 4).reshape(count, PATCH, -1)
    torch.bmm(of_products.expand(count, -1, -1), rows, out=result)


def winograd(image: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """`conv2d(image, weight, bias, padding=1)`, with the channels last in memory. No gradients."""
    (items, inputs, rows, columns), outputs = image.shape, len(weight)
    below, beside = -rows % STEP, -columns % STEP
    padded = pad(image.permute(0, 2, 3, 1), (0, 0, 1, 1 + beside, 1, 1 + below))
    strips = padded.flatten(2).unfold(1, PATCH, STEP).mT
    result = image.new_empty(items, rows + below, columns + beside, outputs)
    size = max(RUN_ELEMENTS // (STEP * columns * inputs), 1)
    with exact_products():
        kernels = _transforms(image.dtype)[1] @ weight.permute(3, 2, 1, 0).reshape(9, -1)
        for item, found in zip(strips, result.view(*strips.shape[:2], STEP, -1), strict=True):
            for run, part in zip(item.split(size), found.split(size), strict=True):
                _convolve_strips(run, kernels.view(-1, inputs, outputs), bias, part)
    return result[:, :rows, :columns].permute(0, 3, 1, 2)
