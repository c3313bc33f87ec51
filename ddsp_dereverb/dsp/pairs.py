"""Transforms and phase steps for the live network, which knows no future and no complex numbers.

An ONNX graph has none, so spectra are real `(..., frame, 2, freq)` pairs of parts. Steps are
`(..., frame, neighbour, 2, freq)`, as in `NEIGHBOURS`: one within the frame, and three from the
frame before it.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.devices import constant
from ddsp_dereverb.dsp.phase import INERTIA, MOMENTUM, NEIGHBOURS
from ddsp_dereverb.dsp.streaming import Recall


def power(pairs: Tensor) -> Tensor:
    """`(..., 1, freq)`"""
    return (pairs * pairs).sum(-2, keepdim=True)


def unit(pairs: Tensor, floor: float = 1e-12) -> Tensor:
    return pairs / (power(pairs) + floor).sqrt()


def times_conjugate(first: Tensor, second: Tensor) -> Tensor:
    (a, b), (c, d) = first.split(1, -2), second.split(1, -2)
    return torch.cat([a * c + b * d, b * c - a * d], -2)


@functools.cache
def fourier_stages(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Cooley and Tukey's two stages for size = rows x columns, as real matrices.

    ONNX Runtime's own transform is slow unless the size is a power of two, and one whole matrix
    would not fit a processor's cache.
    """
    columns = max(n for n in range(1, math.isqrt(size // 2) + 1) if size % n == 0)
    rows = size // columns
    down = np.exp(-2j * np.pi * np.outer(range(rows), range(rows)) / rows)
    bins = np.arange(rows)[:, None] + rows * np.arange(size // 2 // rows + 1)
    across = np.exp(-2j * np.pi * np.arange(columns)[:, None] * bins[:, None] / size)
    first = np.stack([down.real, down.imag], 1).reshape(2 * rows, rows)
    return first, np.block([[across.real, across.imag], [-across.imag, across.real]])


def rfft_by_matrices(frames: Tensor) -> Tensor:
    size = frames.shape[-1]
    first, second = (constant(x, frames) for x in fourier_stages(size))
    rows = len(second)
    partial = (first @ frames.reshape(-1, rows, size // rows)).unflatten(1, (rows, 2)).flatten(2)
    bins = (partial.transpose(0, 1) @ second).permute(1, 2, 0)
    return bins.reshape(*frames.shape[:-1], 2, -1)[..., : size // 2 + 1]


def irfft_by_matrices(pairs: Tensor, size: int) -> Tensor:
    first, second = (constant(x.swapaxes(-1, -2).copy(), pairs) for x in fourier_stages(size))
    rows, index = len(second), np.arange(pairs.shape[-1])
    weighted = pairs * constant(np.where(2 * index % size, 2, 1) / size, pairs)
    bins = pad(weighted, (0, rows * second.shape[1] // 2 - len(index)))
    partial = (bins.reshape(-1, second.shape[1], rows).permute(2, 0, 1) @ second).transpose(0, 1)
    return (first @ partial.reshape(-1, 2 * rows, size // rows)).reshape(*pairs.shape[:-2], size)


def rfft(frames: Tensor) -> Tensor:
    if torch.onnx.is_in_onnx_export():
        return rfft_by_matrices(frames)
    return torch.view_as_real(torch.fft.rfft(frames)).mT.contiguous()


def irfft(pairs: Tensor, size: int) -> Tensor:
    if torch.onnx.is_in_onnx_export():
        return irfft_by_matrices(pairs, size)
    frames: Tensor = torch.fft.irfft(torch.complex(*pairs.unbind(-2)), size)
    return frames


def carrier(like: Tensor) -> Tensor:
    index = np.arange(like.shape[-1])
    return constant(np.stack([(-1.0) ** (n * index + k) for n, k in NEIGHBOURS])[:, None], like)


def beside(values: Tensor) -> tuple[Tensor, Tensor]:
    """At each bin, the value of the bin below and that of the bin above."""
    padded = pad(values, (1, 1))
    return padded[..., :-2], padded[..., 2:]


def steps_between(before: Tensor, after: Tensor, within: Tensor) -> Tensor:
    """Of unit phasors. `within` is the frame whose steps from bin to bin come first."""
    below, above = beside(after)
    ends = torch.stack([beside(within)[1], after, above, below], -3)
    return times_conjugate(torch.stack([within, *3 * [before]], -3), ends) * carrier(ends)


def voters(values: Tensor, recall: Recall) -> Tensor:
    """`(..., frame, 6 rows, freq)`: the rows of this frame and the last; below, level and above."""
    both = torch.cat([values, recall.previous(values, -3)], -2)
    below, above = beside(both)
    return torch.cat([below, both, above], -2)


def ballot(start: Tensor, steps: Tensor, recall: Recall) -> Tensor:
    """`(..., frame, 2, 12, freq)`: the real form of the factors that turn `voters` into votes."""
    steps = steps * ((power(steps) + 1e-6).sqrt() * (2 * carrier(steps)))
    back = steps * constant(np.array([[1.0], [-1.0]]), steps)
    below, above = beside(back)
    own = constant(np.array([[[2 * INERTIA], [0.0]]]), steps).expand_as(steps[..., :1, :, :])
    order = (below, 0), (below, 2), (own, 0), (back, 1), (steps, 0), (above, 3)
    loudness = (power(start.detach()) + 1e-24).sqrt()
    around = voters(loudness, recall)
    factors = torch.cat([values.narrow(-3, index, 1) for values, index in order], -3)
    real, imaginary = (factors * (around / (around + loudness)).unsqueeze(-2)).split(1, -2)
    rows = torch.cat([real, -imaginary], -2), torch.cat([imaginary, real], -2)
    return torch.stack([row.flatten(-3, -2) for row in rows], -3)


def synchronise(
    start: Tensor, steps: Tensor, anchor: Tensor, iterations: int, recall: Recall
) -> Tensor:
    """Each round hears the last frame's phase of the round before, so no error lasts longer."""
    factors = ballot(start, steps, recall)
    phasors = previous = unit(start)
    anchored = anchor * phasors
    for left in reversed(range(iterations)):
        votes = (factors * voters(phasors, recall).unsqueeze(-3)).sum(-2)
        agreed = unit(votes + anchored, 1e-6)
        if left:
            phasors = unit((1 + MOMENTUM) * agreed - MOMENTUM * previous, 1e-6)
        previous = agreed
    return previous
