"""Spectra as real `(..., 2, freq)` pairs of parts, since an ONNX graph has no complex numbers."""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.portable import constant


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
