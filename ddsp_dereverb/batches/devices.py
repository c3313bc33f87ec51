"""Where this process runs: its device, and its place among those that torchrun or SLURM started."""

import os
import re
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed

from ddsp_dereverb.errors import InputError, bad_setting, warn

_SHELL_JOBS = ("bash", "zsh", "interactive")

# What torch calls the instructions, on x86 and on ARM. Without them it imitates the type, slowly.
_CPU_FEATURES = ("avx512_bf16", "amx_bf16", "bf16")


@dataclass(frozen=True)
class Rank:
    """`index` of `count` processes in all, and number `local` on its machine."""

    index: int = 0
    count: int = 1
    local: int = 0


def is_slurm_shell() -> bool:
    """Whether the command was typed in `salloc` or `srun --pty`, where no other task runs it.

    A further `srun` inherits these signs, but its tasks are those that SLURM itself has started.
    """
    get = os.environ.get
    if get("SLURM_PROCID", "0") != "0" or get("SLURM_TASK_PID") == str(os.getpid()):
        return False
    return get("SLURM_JOB_NAME") in _SHELL_JOBS or "SLURM_PTY_PORT" in os.environ


def is_slurm_task() -> bool:
    """A batch script sees SLURM_NTASKS too, but only `srun` starts a step with that many tasks."""
    if "SLURM_STEP_ID" in os.environ or "SLURM_STEPID" in os.environ:
        return not is_slurm_shell()
    return "SLURM_PROCID" in os.environ and "SLURM_JOB_ID" not in os.environ


def current_rank() -> Rank:
    environment = os.environ
    if "RANK" in environment and "WORLD_SIZE" in environment:
        names = ("RANK", "WORLD_SIZE", "LOCAL_RANK")
    elif is_slurm_task():
        count = "SLURM_STEP_NUM_TASKS" if "SLURM_STEP_NUM_TASKS" in environment else "SLURM_NTASKS"
        names = ("SLURM_PROCID", count, "SLURM_LOCALID")
    else:
        return Rank()
    try:
        return Rank(*(int(environment.get(n, d)) for n, d in zip(names, (0, 1, 0), strict=True)))
    except ValueError as error:
        cause = f"{', '.join(names)} must be whole numbers"
        raise bad_setting(cause, "correct or unset them") from error


def note_idle_tasks(rank: Rank) -> None:
    tasks = os.environ.get("SLURM_NTASKS", "1")
    if rank.count == 1 and tasks != "1" and is_slurm_shell():
        cause = f"this is taken for an interactive shell, so 1 of {tasks} tasks does all files"
        warn("idle_tasks", cause, "to share them, put srun right before the command")


def leave(rank: Rank, failed: bool) -> None:
    """Call before exiting. torchrun kills all ranks once one fails, so that one waits for them."""
    if rank.count == 1 or os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        return
    store = torch.distributed.TCPStore(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]))
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    keys = [f"ddsp_dereverb/{attempt}/left/{index}" for index in range(rank.count)]
    store.set(keys[rank.index], "")
    if failed:
        store.wait(keys, timedelta(days=20))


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
