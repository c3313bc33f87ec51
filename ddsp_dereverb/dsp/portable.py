"""Operations that an accelerator lacks or gets wrong, in forms that all of them have.

Elsewhere, write `conj_physical()` for `conj()`: Apple's GPUs have overlooked the lazy kind.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, pad


def sent(values: Tensor, device: torch.device) -> Tensor:
    """On `device`, without waiting for a GPU's queue. Apple's would read memory that was freed."""
    return values.to(device, non_blocking=device.type == "cuda")


def constant(values: Any, like: Tensor) -> Tensor:
    """Numbers, or a NumPy array, with the device and precision of `like`."""
    return sent(torch.as_tensor(values, dtype=like.real.dtype), like.device)


def adjoint(matrix: Tensor) -> Tensor:
    """`matrix.mH`, for a product."""
    return matrix.mH if matrix.is_cpu else matrix.conj_physical().mT


def take_complex(values: Tensor, index: Tensor) -> Tensor:
    """`take_along_dim` on the last axis. Apple's GPUs gather only real numbers."""
    # `torch.broadcast_shapes` would import SymPy, which takes longer than cleaning a clip.
    rows = [max(sizes) for sizes in zip(values.shape[:-1], index.shape[:-1], strict=True)]
    values, index = values.expand(*rows, -1), index.expand(*rows, -1)
    if values.is_cpu:
        return values.gather(-1, index)
    pairs = torch.view_as_real(values).gather(-2, index[..., None].expand(*index.shape, 2))
    return torch.view_as_complex(pairs)


def running_minimum(values: Tensor, dim: int) -> Tensor:
    """The values of `cummin`, which Apple's GPUs lack."""
    if values.is_cpu:
        return values.cummin(dim).values
    values, reach = values.movedim(dim, -1), 1
    while reach < values.shape[-1]:
        later = values[..., reach:].minimum(values[..., :-reach])
        values, reach = torch.cat([values[..., :reach], later], -1), 2 * reach
    return values.movedim(-1, dim)


def pooled(rows: Tensor, count: int, margin: int) -> Tensor:
    """`count` means along `(row, 1, n)` rows that are mirrored by `margin` at each end.

    CUDA's adaptive pooling multiplies `count` by `n` in 32 bits, and reads out of bounds once that
    overflows. Apple's pools only by whole factors. So there, the same windows are gathered.
    """
    rows = pad(rows, (margin, margin), "reflect")
    if rows.is_cpu:
        return adaptive_avg_pool1d(rows, count)
    length = rows.shape[-1]
    edges = torch.arange(0, (count + 1) * length, length, device=rows.device)[:, None]
    starts, stops = edges[:-1] // count, (edges[1:] + (count - 1)) // count
    places = starts + torch.arange(length // count + 2, device=rows.device)
    windows = rows[..., places.clamp(max=length - 1)]
    return (windows * (places < stops)).sum(-1) / (stops - starts)[:, 0]
