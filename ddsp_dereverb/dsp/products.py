"""Matrix products through oneDNN, where that is faster than the BLAS behind `matmul`."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ddsp_dereverb.dsp.parallel import is_watched

INSTRUCTIONS = torch.backends.cpu.get_cpu_capability()
_CPU = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
# The BLAS is Intel's, and keeps its best code for Intel's processors.
ON_INTEL = "Intel" in _CPU.get("cpu_name", "")

_ONEDNN_LINEAR = getattr(torch.ops.mkldnn, "_linear_pointwise", None)
# Elsewhere oneDNN is up to 2.5 times as fast with AVX-512, and without leads only with few outputs.
_MOST_OUTPUTS = 0 if ON_INTEL else math.inf if INSTRUCTIONS == "AVX512" else 64
# It writes new code for each new shape, which takes as long as this many multiplications.
LEAST_WORK = 2**22


def is_inference(values: Tensor, weight: Tensor, bias: Tensor | None = None) -> bool:
    """Whether this is float32 work on a CPU, of which nothing but the result matters."""
    if is_watched(values) or torch.is_autocast_enabled("cpu"):
        return False
    learning = weight.requires_grad or (bias is not None and bias.requires_grad)
    single = values.dtype == weight.dtype == torch.float32
    return single and not (learning and torch.is_grad_enabled())


def suits_onednn(rows: Tensor, weight: Tensor, bias: Tensor | None = None) -> bool:
    available = _ONEDNN_LINEAR is not None
    return available and is_inference(rows, weight, bias) and weight.shape[-2] <= _MOST_OUTPUTS


def linear(
    rows: Tensor, weight: Tensor, bias: Tensor | None = None, least_work: int = LEAST_WORK
) -> Tensor:
    """`rows @ weight.T + bias`."""
    if suits_onednn(rows, weight, bias) and rows.numel() * len(weight) >= least_work:
        assert _ONEDNN_LINEAR is not None
        product: Tensor = _ONEDNN_LINEAR(rows, weight.contiguous(), bias, "none", [], "")
        return product
    return functional.linear(rows, weight, bias)
