"""This process's place among those that torchrun or SLURM started."""

import os
from dataclasses import dataclass
from datetime import timedelta

import torch.distributed

from ddsp_dereverb.errors import bad_setting, warn

_SHELL_JOBS = ("bash", "zsh", "interactive")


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
