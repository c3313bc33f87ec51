"""Tensors that claim to be on CUDA and compute on the CPU, and a count of what a GPU would do.

    with pretend_cuda() as count:
        on_cuda(model)(audio.to("cuda"), rate)

They take the code's paths for a GPU, get CUDA's autocast rules, and have values to branch on. They
pass no gradients, since autograd would ask the driver for a stream.
"""

from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import torch
from support.accelerator import place
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

CUDA = torch.device("cuda", 0)
# The host needs their result, or its size.
ANSWERS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "is_nonzero"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
NO_KERNEL = {"empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view"}


class OnCuda(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=CUDA
        )
        tensor.held = held
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError("used outside `pretend_cuda`")

    def __repr__(self):
        return f"OnCuda({self.held})"

    def tolist(self):
        return self.cpu().tolist()


class Count(TorchDispatchMode):
    """These are `Counter`s by line of source.

    Attributes:
        operations: All that run on the device, but for views.
        blocking: Copies either way for which the host waits until the device's queue is empty.
        queued: Uploads that it does not wait for.
    """

    def __init__(self):
        super().__init__()
        self.operations, self.blocking, self.queued = Counter(), Counter(), Counter()
        self.lstm_dtypes = set()

    def clear(self):
        for each in (self.operations, self.blocking, self.queued):
            each.clear()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), operation.overloadpacket.__name__
        inputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        there = any(isinstance(x, OnCuda) for x in inputs)
        stays = kwargs["device"].type == "cuda" if kwargs.get("device") else there
        if not (there or stays):
            return operation(*args, **kwargs)
        self.note(operation, name, args, kwargs, inputs, stays)
        if kwargs.get("device"):
            kwargs["device"] = torch.device("cpu")
        plain_args, plain_kwargs = tree_map_only(OnCuda, lambda x: x.held, (args, kwargs))
        result = operation(*plain_args, **plain_kwargs)
        in_place = name.endswith("_") and operation._schema.is_mutable  # `__rshift__` is not
        if in_place and torch.Tag.inplace_view not in operation.tags:
            return args[0]
        if not stays:
            return result
        result = tree_map_only(torch.Tensor, lambda x: OnCuda(x.resolve_conj()), result)
        if torch.Tag.inplace_view in operation.tags:
            return return_and_correct_aliasing(operation, args, kwargs, result)
        return result

    def note(self, operation, name, args, kwargs, inputs, stays):
        here = [x for x in inputs if not isinstance(x, OnCuda)]
        copies = 0
        if name in ("_to_copy", "copy_") and (here or not stays):
            unwaited = kwargs.get("non_blocking") or (name == "copy_" and args[2:] == (True,))
            if unwaited and stays:
                self.queued[place()] += 1
            else:
                copies = 1
        elif name in INDEXING:
            masks = [x for x in args[1] if isinstance(x, OnCuda) and x.dtype == torch.bool]
            copies = len(masks) + sum(x.ndim > 0 for x in here)
        elif name in ANSWERS:
            copies = 1
        elif any(x.ndim for x in here):
            raise RuntimeError(f"{place()}: {name} is given tensors on two devices")
        if copies:
            self.blocking[place()] += copies
        if not operation.is_view and name not in NO_KERNEL:
            self.operations[place()] += 1


class WithoutDriver(TorchFunctionMode):
    """What torch would not send through the dispatcher, or would ask the driver about."""

    def __init__(self, count):
        super().__init__()
        self.count = count

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            function, args = torch.tensor, args[1:]
        if function in (torch.tensor, torch.as_tensor) and (device := kwargs.pop("device", None)):
            return function(*args, **kwargs).to(device)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(x) if isinstance(x, list) else x for x in index)
            args = (args[0], index, *args[2:])
        if function is torch.lstm and isinstance(args[0], OnCuda):
            return self.lstm(*args)
        return function(*args, **kwargs)

    def lstm(self, rows, state, weights, *settings):
        """One call of cuDNN, with its limit of steps and its float16 under any autocast."""
        assert rows.shape[1 if settings[-1] else 0] <= 65_535, "too many steps for cuDNN"
        dtype = torch.float16 if torch.is_autocast_enabled("cuda") else rows.dtype
        self.count.lstm_dtypes.add(dtype)
        self.count.operations[place()] += 1
        tensors = tree_map_only(OnCuda, lambda x: x.held.float(), (rows, state, weights))
        return tuple(OnCuda(x.to(dtype)) for x in torch.lstm(*tensors, *settings))


def on_cuda(module):
    """As `module.to("cuda")`, which would hand an LSTM's weights to cuDNN."""
    for part in module.modules():
        for table in (part._parameters, part._buffers):
            table.update({k: OnCuda(x.detach()) for k, x in table.items() if x is not None})
    return module


@contextmanager
def pretend_cuda():
    if torch.cuda.is_available():  # or torch would take the pretence for its start
        torch.cuda.init()
    torch._C._ensureCUDADeviceGuardSet()
    count = Count()
    with (
        patch("torch.cuda._lazy_init"),
        patch("torch.nn.RNNBase.flatten_parameters"),
        torch.no_grad(),
        WithoutDriver(count),
        count,
    ):
        yield count
