"""Matrix products: through oneDNN where that is faster, and whole where a solve follows."""

import math
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.backends.cpu import get_cpu_capability
from torch.nn import functional

from ddsp_dereverb.dsp.parallel import is_watched

_CPU = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
# The BLAS behind `matmul` is Intel's, and keeps its best code for Intel's processors. Elsewhere
# oneDNN is up to 2.5 times as fast with AVX-512, and without leads only with few outputs.
_ON_INTEL, _AVX512 = "Intel" in _CPU.get("cpu_name", ""), get_cpu_capability() == "AVX512"
_MOST_OUTPUTS = 0 if _ON_INTEL else math.inf if _AVX512 else 64
_ONEDNN_LINEAR = getattr(torch.ops.mkldnn, "_linear_pointwise", None)
# It writes new code for each new shape, which takes as long as this many multiplications.
LEAST_WORK = 2**22


def suits_onednn(rows: Tensor, weight: Tensor, bias: Tensor | None = None) -> bool:
    """Whether this is float32 work on a CPU, of which nothing but the result matters."""
    if _ONEDNN_LINEAR is None or is_watched(rows) or torch.is_autocast_enabled("cpu"):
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
    return functional.linear(rows, weight, bias)


def _backends() -> list[Any]:
    """Those with a setting of their own, which came with torch 2.9."""
    found = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    return [backend for backend in found if hasattr(backend, "fp32_precision")]


class _ExactProducts:
    """The setting belongs to the process, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._saved: tuple[str, list[str]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if self._inside > 1:
                return
            own = [backend.fp32_precision for backend in _backends()]
            try:
                overall = torch.get_float32_matmul_precision()
            except RuntimeError:  # it refuses once a backend has been set apart
                overall = "highest"
            if overall != "highest" or not set(own) <= {"none", "ieee"}:
                self._saved = overall, own
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside or self._saved is None:
                return
            (overall, own), self._saved = self._saved, None
            torch.set_float32_matmul_precision(overall)
            for backend, precision in zip(_backends(), own, strict=True):
                backend.fp32_precision = precision


_EXACT_PRODUCTS = _ExactProducts()


def exact_products() -> AbstractContextManager[None]:
    """Whole float32 products, whatever the calling program has chosen for its own.

    With TF32 or bfloat16 products, a quarter of the covariances come out indefinite. A traced graph
    cannot hold the setting, and follows that of the program that runs it.
    """
    return nullcontext() if torch.compiler.is_compiling() else _EXACT_PRODUCTS
