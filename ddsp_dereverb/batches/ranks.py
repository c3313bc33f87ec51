"""This process's place among those that torchrun or SLURM started."""

import os
from dataclasses import dataclass
from datetime import timedelta

import torch.distributed

from ddsp_dereverb.errors import InputError, Message


@dataclass(frozen=True)
class Rank:
    """`index` of `count` processes in all, and number `local` on its machine."""

    index: int = 0
    count: int = 1
    local: int = 0


def current_rank() -> Rank:
    environment = os.environ
    # A batch script sees SLURM_NTASKS too, but only `srun` starts a step with that many tasks.
    outside_step = "SLURM_JOB_ID" in environment and "SLURM_STEP_ID" not in environment
    if "RANK" in environment and "WORLD_SIZE" in environment:
        names = ("RANK", "WORLD_SIZE", "LOCAL_RANK")
    elif "SLURM_PROCID" in environment and not outside_step:
        count = "SLURM_STEP_NUM_TASKS" if "SLURM_STEP_NUM_TASKS" in environment else "SLURM_NTASKS"
        names = ("SLURM_PROCID", count, "SLURM_LOCALID")
    else:
        return Rank()
    try:
        return Rank(*(int(environment.get(n, d)) for n, d in zip(names, (0, 1, 0), strict=True)))
    except ValueError as error:
        cause = f"{', '.join(names)} must be whole numbers"
        raise InputError(Message("bad_setting", cause, "correct or unset them")) from error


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
