"""Lightning's trainer from a config, and who starts its processes: it, `srun` or `torchrun`."""

import math
import os
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Callback, Timer
from lightning.pytorch.plugins.environments import LightningEnvironment
from omegaconf import DictConfig

from ddsp_dereverb.batches.ranks import is_slurm_task
from ddsp_dereverb.errors import InputError, Message, warn
from ddsp_dereverb.training.checkpoints import Keeper
from ddsp_dereverb.training.targets import as_plain, build, build_partial

NEW_DATA = {"reload_dataloaders_every_n_epochs": 1, "use_distributed_sampler": False}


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


def make_trainer(config: DictConfig, folder: Path) -> Trainer:
    settings = NEW_DATA | as_plain(config.trainer)
    for key in (key for key, value in NEW_DATA.items() if settings[key] != value):
        cause = "every epoch mixes new data for each process"
        raise InputError(Message("bad_setting", cause, f"remove trainer.{key}"))
    in_sweep = HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN
    settings |= process_settings(settings, in_sweep)
    loggers = [
        build(each, **{} if "save_dir" in each else {"save_dir": str(folder)})
        for each in (config.get("logger") or {}).values()
        if each
    ]
    added = {name: build(each) for name, each in (config.get("callbacks") or {}).items() if each}
    for name, each in added.items():
        if not isinstance(each, Callback):
            cause = f"callbacks.{name} is no callback"
            raise InputError(Message("bad_setting", cause, "subclass lightning.Callback"))
    try:
        # Lightning ignores `max_time` beside a timer.
        timer = Timer(settings.pop("max_time", None))
        keeper = Keeper(
            folder, config.patience, settings.pop("max_steps", -1), config.get("minutes")
        )
        trainer: Trainer = build_partial(settings)(
            max_epochs=config.epochs,
            default_root_dir=folder,
            logger=loggers,
            callbacks=[*added.values(), timer, keeper],
        )
    except InputError:
        raise
    except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        problem = str(error).replace(".__init__() got an unexpected keyword argument", " has no")
        cause = f"Lightning refuses the trainer's settings: {problem}"
        raise InputError(Message("bad_config", cause, "check the keys and their values")) from error
    check_processes(trainer)
    return trainer


def planned_steps(trainer: Trainer, config: DictConfig) -> int:
    """Steps of the optimiser. Lightning's own estimate would start the data at the wrong epoch."""
    limit, batches = trainer.limit_train_batches, config.steps_per_epoch
    batches = min(limit, batches) if isinstance(limit, int) else int(limit * batches)
    steps: int = config.epochs * math.ceil(batches / trainer.accumulate_grad_batches)
    most: int = config.trainer.get("max_steps", -1)
    return steps if most < 0 else min(steps, most)
