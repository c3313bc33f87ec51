"""Telling Lightning who starts the processes: it, `srun` or `torchrun`."""

import os
from typing import Any

from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from ddsp_dereverb.batches.ranks import is_slurm_task
from ddsp_dereverb.errors import InputError, Message, warn


def slurm_tasks() -> tuple[int, int]:
    """How many tasks SLURM has reserved, and how many it has started."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return 0, 0
    reserved = int(os.environ.get("SLURM_NTASKS", 0))
    started = int(os.environ.get("SLURM_STEP_NUM_TASKS", reserved)) if is_slurm_task() else 1
    return reserved, started


def process_settings(trainer: dict[str, Any], in_sweep: bool) -> dict[str, Any]:
    """What to change in the settings of the `trainer`."""
    reserved, started = slurm_tasks()
    changes: dict[str, Any] = {}
    strategy, plugins = trainer.get("strategy", "auto"), trainer.get("plugins")
    if started > 1 or "TORCHELASTIC_RUN_ID" in os.environ:
        return {"strategy": "ddp"} if strategy == "ddp_spawn" else {}
    if reserved and "nvironment" not in str(plugins):
        if trainer.get("num_nodes", 1) > 1:
            cause = "several nodes need a task on each"
            raise InputError(Message("wrong_tasks", cause, "start the command with srun"))
        ours = {"_target_": f"{LightningEnvironment.__module__}.LightningEnvironment"}
        given = plugins if isinstance(plugins, list) else filter(None, [plugins])
        changes["plugins"] = [*given, ours]
    # `ddp` starts the whole command again for each device, which would repeat the sweep.
    several = trainer.get("devices") not in (1, [0])
    if in_sweep and several and strategy in ("auto", "ddp"):
        changes["strategy"] = "ddp_spawn"
    return changes


def check_processes(trainer: Trainer) -> None:
    reserved, started = slurm_tasks()
    wanted = trainer.num_devices * trainer.num_nodes
    if started > 1 and started != wanted:
        cause = f"srun started {started} tasks for {wanted} devices"
        remedy = (
            "give trainer=ddp, with trainer.devices as the tasks per node and "
            "+trainer.num_nodes as the nodes"
        )
        raise InputError(Message("wrong_tasks", cause, remedy))
    if reserved > wanted:
        cause = f"SLURM reserved {reserved} tasks, and training uses {wanted}"
        remedy = f"to use all, give trainer=ddp trainer.devices={reserved}"
        warn(Message("idle_tasks", cause, remedy))
