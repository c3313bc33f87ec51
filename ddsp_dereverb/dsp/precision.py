"""Whole float32 matrix products, whatever the calling program has chosen for its own.

With TF32 or bfloat16 products, a quarter of the covariances come out indefinite.
"""

import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch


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
    """A traced graph cannot hold the setting, and follows that of the program that runs it."""
    return nullcontext() if torch.compiler.is_compiling() else _EXACT_PRODUCTS
