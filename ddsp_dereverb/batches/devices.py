"""Choosing a device, and emptying its cache."""

import re

import torch

from ddsp_dereverb.batches.heap import trim_heap as trim_heap
from ddsp_dereverb.batches.ranks import current_rank
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.errors import is_out_of_memory as is_out_of_memory


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """The device for "auto", "cpu", "cuda", "cuda:N" or "mps". Each local rank gets its own GPU."""
    name = str(name).lower()
    if not re.fullmatch(r"auto|cpu|mps(:0)?|cuda(:(0|[1-9]\d?))?", name):
        cause = f"there is no device '{name}'"
        raise InputError(Message("bad_setting", cause, "choose auto, cpu, cuda, cuda:N or mps"))
    gpus = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    if name == "auto":
        name = "cuda" if gpus else "mps" if torch.backends.mps.is_available() else "cpu"
    if name == "cuda" and gpus:
        name = f"cuda:{current_rank().local % gpus}"
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= gpus:
        cause = f"{name} is not available, as PyTorch sees {gpus} GPUs"
        raise InputError(Message("no_such_device", cause, "use `device='auto'`"))
    if device.type == "mps" and not torch.backends.mps.is_available():
        cause = "mps is not available on this machine"
        raise InputError(Message("no_such_device", cause, "use `device='auto'`"))
    return device


def empty_cache(device: torch.device) -> None:
    if device.type != "cpu":
        getattr(torch, device.type).empty_cache()
