"""Multichannel linear prediction in each bin, by reweighted least squares.

Equation numbers are those of Pérez-López, Politis and Gómez. With p = 0 and no spatial
covariance it is weighted prediction error (WPE).
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import can_look
from ddsp_dereverb.dsp.devices import (
    adjoint,
    exact_products,
    is_plain,
    linear,
    map_over_cores,
    suits_onednn,
)
from ddsp_dereverb.dsp.levels import TINY, mean_over, over_channels, sounding_frames
from ddsp_dereverb.dsp.stft import full_precision, power
from ddsp_dereverb.errors import Message

CACHE_ELEMENTS = 2**18
# Relative to the mean diagonal. It outweighs the rounding of any float32 covariance.
RESCUE_LOADING = 1e-2

# With fewer frames for each unknown, a filter starts to predict the speech itself.
FRAMES_PER_UNKNOWN = 10
# Elements of stacked history to work on at once: what a CPU's cache holds, or what fills a GPU.
CHUNK_ELEMENTS, ACCELERATOR_CHUNK_ELEMENTS = 2**20, 2**26
# Below 1e-5, rounding in float32 leaves some covariances indefinite.
LOADING = 3e-5


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """The real part of `left @ right.mH`, for batches of a few long complex rows."""
    left, right = (torch.view_as_real(x).flatten(-2) for x in (left, right))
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
        row_products(part * turn, part[:, :unknowns])
        for part, turn in zip(rows.split(step), turned.split(step), strict=True)
    ]
    both, plus, minus = torch.cat(parts).split([unknowns, targets, targets], 1)
    covariance = torch.complex(both + both.mT, both - both.mT)
    return covariance, torch.complex(plus + minus, minus - plus).mT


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
    looking = is_plain(failure)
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


class Prediction(NamedTuple):
    """`delay` and `taps` count frames. `loading` is relative to the covariance's mean diagonal."""

    delay: int
    taps: int
    p: float = 0.25
    iterations: int = 10
    tolerance: float = 1e-4
    spatial: bool = True
    loading: float = LOADING


def history(frames: Tensor, delay: int, taps: int) -> Tensor:
    """A `(bin, tap, channel, frame)` view of the delayed frames, oldest tap first."""
    padded = pad(frames, (delay + taps - 1, -delay))
    return padded.unfold(-1, frames.shape[-1], 1).transpose(1, 2)


def sparsity_weights(dry: Tensor, epsilon: Tensor, p: float) -> Tensor:
    """Equation 11, for `(bin, channel, frame)` frames."""
    return (power(dry).sum(1, keepdim=True) + epsilon) ** (p / 2 - 1)


def reweighted_fit(
    heard: Tensor, guess: Tensor, sounding: Tensor, epsilon: Tensor, settings: Prediction
) -> Tensor:
    """Equations 9 to 13 for `(bin, channel, frame)` rows of unit power."""
    channels, taps = heard.shape[1], settings.taps
    count = sounding.sum(-1, keepdim=True).clamp(min=1)
    # Any mix of the channels predicts equally well, and this one keeps float32 solves accurate.
    basis = decorrelate(heard, heard @ adjoint(heard) / count)
    rows = stack_rows(history(basis, settings.delay, taps), heard)
    lag = torch.arange(taps, 0, -1, device=heard.device).repeat_interleave(channels)
    # An item with few frames goes without the oldest taps, exactly as if there were none.
    affordable = lag * (channels * FRAMES_PER_UNKNOWN) <= count - settings.delay
    affordable = affordable.to(count.dtype)
    loading = settings.loading / affordable.mean(-1).clamp(min=1e-3) + 1 - affordable[:, 0]

    def energy(frames: Tensor) -> Tensor:
        return (power(frames).sum(1, keepdim=True) * sounding).sum(2, keepdim=True)

    dry, measured, active = guess, guess, torch.ones_like(count, dtype=torch.bool)
    for iteration in range(1, settings.iterations + 1):
        weights = sounding * sparsity_weights(measured, epsilon, settings.p)
        matrix, targets = normal_equations(rows, weights, channels)
        filters = solve(matrix * (affordable * affordable.mT), targets * affordable.mT, loading)
        previous, dry = dry, heard - adjoint(filters) @ rows[:, : taps * channels]
        if settings.tolerance and iteration > 1:
            dry = torch.where(active, dry, previous)
        if iteration == settings.iterations:
            break
        if settings.tolerance:
            change, size = (energy(x.detach()) for x in (dry - previous, dry))
            active = active & (change >= settings.tolerance**2 * size)
            # On a GPU, waiting for the answer would cost more than the iterations it saves.
            if can_look(heard) and not active.any():
                break
        measured = dry
        if settings.spatial and channels > 1:
            measured = decorrelate(dry, (dry * weights) @ adjoint(dry) / count)
            # For p > 0, equation 12 keeps shrinking the covariance, which would wear epsilon away.
            measured = measured * ((energy(dry) + TINY) / (energy(measured) + TINY)).sqrt()
    return dry


def remove_predictable(
    spectrum: Tensor,
    settings: Prediction,
    epsilon: float | Tensor = 1e-4,
    guide: Tensor | None = None,
) -> Tensor:
    """A `(..., channel, freq, frame)` spectrum less what its own past predicts.

    `epsilon`, a number or `(..., 1, freq)`, is relative to the bin's mean power. `guide` is an
    estimate of the dry spectrum, from which the first weights are taken in place of the input.
    """
    channels, bins, frames = spectrum.shape[-3:]
    taps = min(settings.taps, (frames - settings.delay) // (channels * FRAMES_PER_UNKNOWN))
    if taps < 1:
        return spectrum
    settings = Prediction(settings.delay, taps, *settings[2:])

    def by_bin(values: Tensor) -> Tensor:
        values = values.expand(*spectrum.shape[:-3], -1, bins, -1)
        return values.transpose(-3, -2).flatten(0, -3)

    density = power(spectrum)
    sounding = sounding_frames(density)
    scale = (mean_over(over_channels(density), sounding) + TINY).sqrt()
    floor = torch.as_tensor(epsilon, dtype=density.dtype).to(density.device)
    floor = torch.atleast_2d(floor)[..., None]
    columns = [spectrum, spectrum if guide is None else guide, scale, sounding, floor]
    # A traced graph repeats itself for each chunk, so it gets few, as a GPU does.
    room = CHUNK_ELEMENTS if can_look(spectrum) else ACCELERATOR_CHUNK_ELEMENTS
    chunks = math.ceil(spectrum.numel() * (taps + 1) / room)
    if chunks > 1 and can_look(spectrum):
        chunks += -chunks % torch.get_num_threads()  # so that the cores finish together
    chunks = min(chunks, spectrum.numel() // (channels * frames))

    def fit(heard: Tensor, guess: Tensor, size: Tensor, sounding: Tensor, floor: Tensor) -> Tensor:
        heard = heard.contiguous() * size.reciprocal()
        guess = heard if guide is None else guess.contiguous() * size.reciprocal()
        with full_precision(heard), exact_products():
            return reweighted_fit(heard, guess, sounding, floor, settings) * (size * sounding)

    parts = map_over_cores(fit, *(by_bin(x).tensor_split(chunks) for x in columns))
    return torch.cat(parts).reshape(*spectrum.shape[:-3], bins, channels, frames).transpose(-3, -2)
