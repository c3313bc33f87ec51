"""Operations in the forms that each kind of device has, or runs best. Results are the same.

Elsewhere, write `conj_physical()` for `conj()`: Apple's GPUs have overlooked the lazy kind.
"""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.backends.cpu import get_cpu_capability
from torch.nn.functional import adaptive_avg_pool1d, pad

from ddsp_dereverb.dsp.checks import can_look
from ddsp_dereverb.interrupts import uninterrupted

# Beyond this, the threads mostly wait for Python's interpreter lock.
MOST_WORKERS = 8
# A few tensors of so many values fit in a cache.
RUN_VALUES = 2**17

_CPU = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
# The BLAS behind `matmul` is Intel's, and keeps its best code for Intel's processors. Elsewhere
# oneDNN is up to 2.5 times as fast with AVX-512, and without leads only with few outputs.
_ON_INTEL, _AVX512 = "Intel" in _CPU.get("cpu_name", ""), get_cpu_capability() == "AVX512"
_MOST_OUTPUTS = 0 if _ON_INTEL else math.inf if _AVX512 else 64
_ONEDNN_LINEAR = getattr(torch.ops.mkldnn, "_linear_pointwise", None)
# It writes new code for each new shape, which takes as long as this many multiplications.
LEAST_WORK = 2**22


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


def is_plain(*tensors: Tensor) -> bool:
    """Whether these are ordinary CPU tensors, whose operations no gradient, trace or mode follows.

    Any of those would lose sight of work that is done by NumPy or on another thread.
    """
    if not all(can_look(x) and type(x) is Tensor and not x.requires_grad for x in tensors):
        return False
    watched = torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() > 0
    return not watched and all(unpack_dual(x).tangent is None for x in tensors)


def in_runs(job: Callable[..., Tensor], *frames: Tensor) -> Tensor:
    """`job(*frames)`, where all are `(..., frame, size)` and no frame affects another.

    A CPU takes a few at a time, and so need not fetch fresh memory for each step's result.
    """
    if not is_plain(*frames) or frames[0].numel() <= 4 * RUN_VALUES:
        return job(*frames)
    count = RUN_VALUES * frames[0].shape[-2] // frames[0].numel() + 1
    return torch.cat(list(map(job, *(each.split(count, -2) for each in frames))), -2)


def use_one_core() -> None:
    # A thread takes the process's setting at its first call, which would undo the next line.
    torch.get_num_threads()
    torch.set_num_threads(1)


def map_over_cores(job: Callable[..., Tensor], *columns: Sequence[Tensor]) -> list[Tensor]:
    """`map(job, *columns)`, with one core for each job where that is safe.

    Torch would split every operation over all cores, and these are too small to gain from that.
    """
    plain = len(columns[0]) > 1 and is_plain(*(column[0] for column in columns))
    if not plain or (cores := torch.get_num_threads()) == 1:
        return list(map(job, *columns))
    pool = ThreadPoolExecutor(min(cores, MOST_WORKERS), initializer=use_one_core)
    try:
        return list(pool.map(job, *columns))
    finally:
        with uninterrupted():
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(cores)


class Memory(NamedTuple):
    """What a model's blocks may hold between them while they are in work.

    Attributes:
        samples: Of mono or stereo; it grows with the channels above two. The default is three full
            blocks of mono at 48 kHz. Two full ones of stereo would take over 2 GB.
        more_in_a_shared_heap: Threads that reuse each other's memory have room for those two.
    """

    samples: int = 5_400_000
    more_in_a_shared_heap: float = 1.3


def suits_onednn(rows: Tensor, weight: Tensor, bias: Tensor | None = None) -> bool:
    """Whether this is float32 work on a CPU, of which nothing but the result matters."""
    if _ONEDNN_LINEAR is None or not is_plain(rows) or torch.is_autocast_enabled("cpu"):
        return False
    learning = weight.requires_grad or (bias is not None and bias.requires_grad)
    suits = rows.dtype == weight.dtype == torch.float32 and weight.shape[-2] <= _MOST_OUTPUTS
    return suits and not (learning and torch.is_grad_enabled())


def linear(
    rows: Tensor, weight: Tensor, bias: Tensor | None = None, least_work: int = LEAST_WORK
) -> Tensor:
    """`rows @ weight.T + bias`."""
    if suits_onednn(rows, weight, bias) and rows.numel() * len(weight) >= least_work:
        assert _ONEDNN_LINEAR is not None
        product: Tensor = _ONEDNN_LINEAR(rows, weight.contiguous(), bias, "none", [], "")
        return product
    return torch.nn.functional.linear(rows, weight, bias)


class _ExactProducts:
    """The setting belongs to the process, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._inside, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
        with self._lock:
            self._inside += 1
            # Backends have had a setting of their own since torch 2.9.
            own = {x: x.fp32_precision for x in backends if x and hasattr(x, "fp32_precision")}
            overall = "highest"
            with suppress(RuntimeError):  # it refuses once a backend has been set apart
                overall = torch.get_float32_matmul_precision()
            if overall != "highest" or not set(own.values()) <= {"none", "ieee"}:
                for backend, precision in own.items():
                    self._undo.callback(setattr, backend, "fp32_precision", precision)
                self._undo.callback(torch.set_float32_matmul_precision, overall)
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo.close()


_EXACT_PRODUCTS = _ExactProducts()


def exact_products() -> AbstractContextManager[None]:
    """Whole float32 products, whatever the calling program has chosen for its own.

    With TF32 or bfloat16 products, a quarter of the covariances come out indefinite. A traced graph
    cannot hold the setting, and follows that of the program that runs it.
    """
    return nullcontext() if torch.compiler.is_compiling() else _EXACT_PRODUCTS
