"""Weighted complex least squares for batches of small, long systems."""

import math
import warnings

import torch
from torch import Tensor

from ddsp_dereverb.dsp.checks import can_look
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.parallel import is_plain
from ddsp_dereverb.dsp.products import exact_products, linear, suits_onednn
from ddsp_dereverb.errors import Message

CACHE_ELEMENTS = 2**18
# Relative to the mean diagonal. It outweighs the rounding of any float32 covariance.
RESCUE_LOADING = 1e-2


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right.mT` for batches of a few long real rows."""
    with exact_products():
        if left.shape[-1] >= 1000 and suits_onednn(left, right):
            return torch.stack([linear(*pair, None, 0) for pair in zip(left, right, strict=True)])
        return left @ right.mT


def stack_rows(past: Tensor, targets: Tensor) -> Tensor:
    """`(bin, tap, channel, frame)` regressors and their targets, as `normal_equations` wants."""
    return torch.cat([past, targets[:, None], 1j * targets[:, None]], 1).flatten(1, 2)


def normal_equations(rows: Tensor, weights: Tensor, targets: int) -> tuple[Tensor, Tensor]:
    """P W Pᴴ and P W Yᴴ, for `rows` = [P; Y; iY], from one real product.

    The real part of (1 - i) P W Pᴴ is the sum of the symmetric real part and the antisymmetric
    imaginary part of P W Pᴴ, so it holds both, for half the work of a complex product.
    """
    unknowns, turned = rows.shape[1] - 2 * targets, torch.complex(weights, -weights) / 2
    step = max(CACHE_ELEMENTS // rows[0].numel(), 1) if can_look(rows) else len(rows)
    parts = [
        row_products(
            *(torch.view_as_real(x).flatten(-2) for x in (part * turn, part[:, :unknowns]))
        )
        for part, turn in zip(rows.split(step), turned.split(step), strict=True)
    ]
    both, plus, minus = torch.cat(parts).split([unknowns, targets, targets], 1)
    return torch.complex(both + both.mT, both - both.mT), torch.complex(
        plus + minus, minus - plus
    ).mT


def factorise(matrix: Tensor, loading: float | Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of a loaded Hermitian matrix, and whether there is one.

    A matrix that rounding has left indefinite is loaded more. If that fails too, a CPU warns and
    gives the identity. A GPU or a traced graph cannot stop to look, and gives NaN.
    """
    level = matrix.diagonal(0, -2, -1).real.mean(-1, keepdim=True) + TINY
    loaded = matrix + torch.diag_embed((loading * level).expand(matrix.shape[:-1]))
    if loaded.is_mps:  # Apple's GPUs have no complex solvers
        loaded, level = loaded.cpu(), level.cpu()
    factor, failure = torch.linalg.cholesky_ex(loaded)
    looking = can_look(failure) and is_plain(failure)
    if looking and not failure.any():
        return factor, (failure == 0)[..., None, None]
    rescue = RESCUE_LOADING * level * (failure != 0)[..., None]
    factor, failure = torch.linalg.cholesky_ex(
        loaded + torch.diag_embed(rescue.expand(matrix.shape[:-1]))
    )
    worked = (failure == 0)[..., None, None]
    if not looking:
        return factor * torch.where(worked, 1.0, math.nan), worked
    if not worked.all():
        problem = "some covariances cannot be factorised, so their bins keep their reverberation"
        remedy = "check the audio for NaN"
        warnings.warn(Message("not_factorised", problem, remedy), RuntimeWarning, stacklevel=2)
    identity = torch.eye(matrix.shape[-1], device=factor.device, dtype=factor.dtype)
    return torch.where(worked, factor, identity), worked


def solve(matrix: Tensor, targets: Tensor, loading: float | Tensor) -> Tensor:
    """matrix⁻¹ targets. Where `factorise` fails it is zero, with a warning, or NaN."""
    factor, worked = factorise(matrix, loading)
    half = torch.linalg.solve_triangular(factor, targets.to(factor.device), upper=False)
    return (torch.linalg.solve_triangular(factor.mH, half, upper=True) * worked).to(matrix.device)


def decorrelate(frames: Tensor, covariance: Tensor) -> Tensor:
    """`(..., channel, frame)` in coordinates in which `covariance` is the identity."""
    if frames.shape[-2] == 1:
        return frames * (covariance.real + TINY).rsqrt()
    scale = covariance.diagonal(0, -2, -1).real
    scale = (scale + 1e-12 * scale.mean(-1, keepdim=True) + TINY).rsqrt()[..., None]
    loading = 100 * torch.finfo(scale.dtype).eps
    factor, _ = factorise(covariance * scale * scale.mT, loading)
    identity = torch.eye(frames.shape[-2], device=factor.device, dtype=factor.dtype)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False).to(frames.device)
    return (inverse * scale.mT) @ frames
