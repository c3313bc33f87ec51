"""Whether running the networks in bfloat16 can save time, and is safe."""

import warnings

import torch
from torch import nn

from ddsp_dereverb.batches.agreement import known_fault
from ddsp_dereverb.batches.workers import is_built_in
from ddsp_dereverb.errors import AudioWarning, Message

# What torch calls the instructions, on x86 and on ARM. Without them it imitates the type, slowly.
_CPU_FEATURES = ("avx512_bf16", "amx_bf16", "bf16")


def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    if device.type != "cpu":
        return False
    if hasattr(torch.cpu, "get_capabilities"):
        return any(map(torch.cpu.get_capabilities().get, _CPU_FEATURES))
    return torch.cpu._is_avx512_bf16_supported()


def can_halve(model: nn.Module, device: torch.device) -> bool:
    """If not, a warning says why."""
    if is_built_in(model) and not any(isinstance(part, nn.Conv2d) for part in model.modules()):
        problem = "this method has no network to run in bfloat16"
    elif not has_bfloat16(device):
        problem = f"this {device.type} device has no fast bfloat16"
    elif fault := known_fault(model, device, half=True):
        problem = f"in bfloat16, {device} {fault}"
    else:
        return True
    message = Message("half_unused", f"{problem}, so float32 is used", "leave `half` out")
    warnings.warn(message, AudioWarning, stacklevel=2)
    return False
