"""Choosing a device, and what it can do."""

import re
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from ddsp_dereverb.batches.ranks import current_rank
from ddsp_dereverb.errors import InputError, bad_setting

# What torch calls the instructions, on x86 and on ARM. Without them it imitates the type, slowly.
_CPU_FEATURES = ("avx512_bf16", "amx_bf16", "bf16")


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """The device for "auto", "cpu", "cuda", "cuda:N" or "mps". Each local rank gets its own GPU."""
    name = str(name).lower()
    if not re.fullmatch(r"auto|cpu|mps(:0)?|cuda(:(0|[1-9]\d?))?", name):
        raise bad_setting(f"there is no device '{name}'", "choose auto, cpu, cuda, cuda:N or mps")
    gpus = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    has_mps = torch.backends.mps.is_available()
    if name == "auto":
        name = "cuda" if gpus else "mps" if has_mps else "cpu"
    if name == "cuda" and gpus:
        name = f"cuda:{current_rank().local % gpus}"
    device = torch.device(name)
    is_there = {"cpu": True, "cuda": (device.index or 0) < gpus, "mps": has_mps}
    if not is_there[device.type]:
        cause = f"{name} is not available, as PyTorch sees {gpus} GPUs with CUDA"
        raise InputError("no_such_device", cause, "use `device='auto'`")
    return device


def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    if device.type != "cpu":
        return False
    if hasattr(torch.cpu, "get_capabilities"):
        return any(map(torch.cpu.get_capabilities().get, _CPU_FEATURES))
    return torch.cpu._is_avx512_bf16_supported()


def precision(device: torch.device, half: bool) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, torch.bfloat16) if half else nullcontext()


def free_bytes(device: torch.device) -> int:
    """Of a GPU, with what torch holds there and does not use."""
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + idle


def empty_cache(device: torch.device) -> None:
    if device.type != "cpu":
        getattr(torch, device.type).empty_cache()
