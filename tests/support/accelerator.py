"""Running at any size for next to nothing, and noting what a GPU would get wrong or wait for.

Tensors on the `meta` device have shapes and no values, and take the code's paths for accelerators.
"""

import traceback
from collections import Counter
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

INT32 = 2**31
# Missing or partial on Apple's GPUs, in the oldest torch that is supported.
NOT_ON_MPS = {"cummin", "cummax", "nanmedian", "logcumsumexp", "kthvalue", "_adaptive_avg_pool2d"}
REAL_ONLY_ON_MPS = {"gather", "scatter", "index", "index_put", "index_put_", "index_select"}


def place():
    """The innermost line of the product that is running."""
    for frame, line in traceback.walk_stack(None):
        if "/ddsp_dereverb/" in (name := frame.f_code.co_filename.replace("\\", "/")):
            return f"{name.rpartition('/')[2]}:{line}"
    return "outside"


def flaws(name, args, inputs, outputs):
    if any(x.is_conj() for x in inputs) and not name.startswith("linalg"):
        yield "takes a lazy conjugate"
    if any(x.numel() * (1 + x.is_complex()) >= INT32 for x in outputs):
        yield "gives more numbers than 32 bits count"
    if "adaptive" in name and inputs[0].shape[-1] * outputs[0].shape[-1] >= INT32:
        yield "overflows its 32-bit window index"
    if name == "arange" and outputs[0].dtype == torch.float32 and len(outputs[0]) > 2**24:
        yield "counts beyond what float32 holds"
    if name.startswith("upsample") and max(x.shape[-1] for x in inputs + outputs) > 2**24:
        yield "has places beyond what float32 holds"
    if name == "reflection_pad1d" and max(inputs[0].shape[:-1]) > 65_535:
        yield "has more rows than a CUDA grid"
    if name == "convolution" and len(args[1]) > 65_536:
        yield "has more channels than MPS takes"
    # `curves.py` asks whether it is on MPS before it takes float64.
    doubles = any(x.dtype in (torch.float64, torch.complex128) for x in outputs)
    if doubles and not place().startswith("curves.py"):
        yield "needs float64, which MPS lacks"
    if name in NOT_ON_MPS or (name in REAL_ONLY_ON_MPS and inputs[0].is_complex()):
        yield "is missing on MPS"


def layout(value):
    if isinstance(value, torch.Tensor):
        return value.shape, value.stride(), value.dtype, value.device
    return tuple(map(layout, value)) if isinstance(value, list | tuple) else (type(value), value)


LAYOUTS = {}


def remembered(operation, args, kwargs):
    """Torch works out most shapes on `meta` in Python, which is slow. Once for each will do."""
    if operation.is_view or operation._schema.is_mutable:
        return operation(*args, **kwargs)
    key = operation, layout(args), layout([*kwargs.items()])
    if key in LAYOUTS:
        shape, stride, dtype, device = LAYOUTS[key]
        return torch.empty_strided(shape, stride, dtype=dtype, device=device)
    result = operation(*args, **kwargs)
    if isinstance(result, torch.Tensor) and result.is_meta and not result.is_conj():
        LAYOUTS[key] = layout(result)
    return result


class Shortcuts(TorchFunctionMode):
    """On `meta`, an LSTM is unrolled frame by frame, and a quantile picks its own precision."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.Tensor.nanquantile, torch.Tensor.quantile):
            values, _, dim = args
            assert values.shape[dim] <= 2**24, "too long for a quantile"
            return values.sum(dim, keepdim=(kwargs or {}).get("keepdim", False))
        if function is not torch.lstm:
            return function(*args, **kwargs or {})
        rows, (hidden, cell), both_ways = args[0], args[1], args[7]
        return rows.new_empty(*rows.shape[:2], hidden.shape[-1] * (1 + both_ways)), hidden, cell


@contextmanager
def audit(answer=1):
    with torch.no_grad(), Shortcuts(), Audit(answer) as found:
        yield found


class Audit(TorchDispatchMode):
    """Values that the code asks for are `answer`, so 1 and 0 between them take most branches."""

    def __init__(self, answer=1):
        super().__init__()
        self.answer, self.findings, self.waits = answer, set(), Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, operation.overloadpacket.__name__
        inputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        waited = (
            self.waiting(operation, name, args, kwargs) if inputs and inputs[0].is_meta else None
        )
        if waited is not None:
            self.waits[place()] += 1
        result = remembered(operation, args, kwargs) if waited is None else waited
        outputs = [x for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
        if any(x.is_meta for x in outputs) and not operation.is_view:
            found = flaws(name, args, [x for x in inputs if x.is_meta], outputs)
            self.findings.update(f"{place()}: {name} {flaw}" for flaw in found)
        return result

    def waiting(self, operation, name, args, kwargs):
        first = args[0]
        if name == "_local_scalar_dense":
            return torch.tensor(self.answer, dtype=first.dtype).item()
        if name == "_to_copy" and kwargs.get("device") == torch.device("cpu"):
            return torch.full(first.shape, self.answer, dtype=kwargs.get("dtype") or first.dtype)
        if name == "nonzero":
            return first.new_empty(first.numel() * self.answer, first.ndim, dtype=torch.long)
        if name in ("index", "index_put", "index_put_"):
            indices, masked = [], False
            for index in args[1]:
                if index is not None and index.dtype == torch.bool and index.is_meta:
                    masked = True
                    indices += [index.new_empty(index.numel(), dtype=torch.long)] * index.ndim
                else:
                    indices.append(index)
            if masked:
                return operation(first, indices, *args[2:], **kwargs)
        return None
