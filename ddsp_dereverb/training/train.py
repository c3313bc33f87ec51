"""From a config to trained weights: the model's start, Lightning's trainer, and the run."""

import math
import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from lightning import LightningDataModule, Trainer, seed_everything
from lightning.fabric.utilities import suggested_max_num_workers
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Callback, Timer
from lightning.pytorch.plugins.environments import LightningEnvironment
from omegaconf import DictConfig
from torch import nn
from torch.utils.data import DataLoader

from ddsp_dereverb.batches.devices import is_slurm_task
from ddsp_dereverb.dereverb import DecayedDeconvolution, RestoringChain
from ddsp_dereverb.errors import FileError, InputError, Message, bad_setting, warn
from ddsp_dereverb.io.saved import load_weights, save_weights
from ddsp_dereverb.networks import MaskNetwork
from ddsp_dereverb.resources import MODELS, names_in
from ddsp_dereverb.training.checkpoints import Keeper, has_diverged
from ddsp_dereverb.training.data import Batch, Batches, MixedBatches, make_batches
from ddsp_dereverb.training.jobs import check_folder, claim_folder
from ddsp_dereverb.training.settings import ABOVE_ZERO, COUNT, FROM_ZERO, SHARE, WHOLE, Number
from ddsp_dereverb.training.start import make_model
from ddsp_dereverb.training.targets import as_plain, build, build_partial
from ddsp_dereverb.training.task import MONITOR, Task, learnable

MOST_WORKERS = 8
NEW_DATA = {"reload_dataloaders_every_n_epochs": 1, "use_distributed_sampler": False}
WITH_SWEEP = "data=calibrated, or data=paired with data.scene.recorded and data.scene.played"
CLEAR_GAIN = 0.05
NUMBERS = dict.fromkeys(("epochs", "steps_per_epoch", "validation_batches"), COUNT)
NUMBERS |= {"warm_up": FROM_ZERO, "cool_down": SHARE}
NUMBERS_OR_NULL = {
    "patience": WHOLE,
    "workers": WHOLE,
    "minutes": replace(ABOVE_ZERO, most=math.inf),
    "margin": replace(FROM_ZERO, most=math.inf),
    "seed": replace(WHOLE, wanted="a whole number from 0, of 32 bits", most=2**32 - 1),
}


class SceneData(LightningDataModule):
    """Every epoch takes new batches, so a resumed run sees what an unbroken one would."""

    trainer: Any

    def __init__(self, train: Batches, validation: Batches, workers: int | None) -> None:
        super().__init__()
        self.train, self.validation, self.workers = train, validation, workers
        self.loaders: dict[str, Any] = {}

    def loader(self, batches: Batches, numbers: list[int]) -> DataLoader[Batch]:
        """This rank's share. A split keeps its loader and only changes numbers, so workers last."""
        if batches.seed not in self.loaders:
            on_gpu, workers = self.trainer.strategy.root_device.type == "cuda", self.workers
            if isinstance(batches, MixedBatches):
                batches.mix_on(self.trainer.strategy.root_device)
                workers = 0
            elif workers is None:
                spare = suggested_max_num_workers(self.trainer.num_devices)
                workers = on_gpu * min(spare, MOST_WORKERS)
            self.loaders[batches.seed] = DataLoader(
                batches,
                batch_size=None,
                sampler=[],
                num_workers=workers,
                persistent_workers=workers > 0,
                pin_memory=on_gpu and workers > 0,
                generator=torch.Generator(),  # or it would draw on the global one
            )
        loader = self.loaders[batches.seed]
        loader.sampler[:] = numbers[self.trainer.global_rank :: self.trainer.world_size]
        return loader

    def train_dataloader(self) -> DataLoader[Batch]:
        count = self.train.count * self.trainer.world_size
        first = 0 if self.trainer.overfit_batches else self.trainer.current_epoch * count
        progress = self.trainer.fit_loop.epoch_loop.batch_progress
        if not progress.is_last_batch:
            # A run that `max_steps` or `max_time` stopped goes on within its epoch.
            first += progress.current.ready * self.trainer.world_size
        return self.loader(self.train, list(range(first, first + count)))

    def val_dataloader(self) -> DataLoader[Batch]:
        count = self.validation.count
        evenly = range(count + -count % self.trainer.world_size)
        return self.loader(self.validation, [number % count for number in evenly])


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
            raise InputError("wrong_tasks", cause, "start the command with srun")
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
        remedy = "give trainer=ddp trainer.devices=TASKS_PER_NODE +trainer.num_nodes=NODES"
        raise InputError("wrong_tasks", cause, remedy)
    if reserved > wanted:
        cause = f"SLURM reserved {reserved} tasks, and training uses {wanted}"
        warn("idle_tasks", cause, f"to use all, give trainer=ddp trainer.devices={reserved}")


def make_trainer(config: DictConfig, folder: Path) -> tuple[Trainer, Keeper]:
    settings = NEW_DATA | as_plain(config.trainer)
    for key in (key for key, value in NEW_DATA.items() if settings[key] != value):
        raise bad_setting("every epoch mixes new data for each process", f"remove trainer.{key}")
    in_sweep = HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN
    settings |= process_settings(settings, in_sweep)
    nodes = filter(None, as_plain(config.get("logger") or {}).values())
    loggers = [build({"save_dir": str(folder)} | node) for node in nodes]
    added = {name: build(each) for name, each in (config.get("callbacks") or {}).items() if each}
    for name in (name for name in added if not isinstance(added[name], Callback)):
        raise bad_setting(f"callbacks.{name} is no callback", "subclass lightning.Callback")
    try:
        timer = Timer(settings.pop("max_time", None))  # Lightning ignores it beside a timer
        most_steps = settings.pop("max_steps", -1)
        keeper = Keeper(folder, config.patience, most_steps, config.get("minutes"))
        callbacks = [*added.values(), timer, keeper]
        trainer = build_partial(settings)(
            max_epochs=config.epochs, default_root_dir=folder, logger=loggers, callbacks=callbacks
        )
    except InputError:
        raise
    except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        problem = str(error).replace(".__init__() got an unexpected keyword argument", " has no")
        cause = f"Lightning refuses the trainer's settings: {problem}"
        raise InputError("bad_config", cause, "check the keys and their values") from error
    check_processes(trainer)
    return trainer, keeper


def planned_steps(trainer: Trainer, config: DictConfig) -> int:
    """Steps of the optimiser. Lightning's own estimate would start the data at the wrong epoch."""
    limit, batches = trainer.limit_train_batches, config.steps_per_epoch
    batches = min(limit, batches) if isinstance(limit, int) else int(limit * batches)
    steps: int = config.epochs * math.ceil(batches / trainer.accumulate_grad_batches)
    most: int = config.trainer.get("max_steps", -1)
    return steps if most < 0 else min(steps, most)


def check_fit(task: Task, batch: Batch) -> None:
    """Say now, and plainly, if the parts of a config do not go together."""
    model = task.model
    if isinstance(model, DecayedDeconvolution) and "recorded" not in batch:
        cause = "model=deconvolution needs data with a recorded sweep"
        raise InputError("needs_sweep", cause, f"use it with {WITH_SWEEP}")
    tunes_inverse = isinstance(model, RestoringChain) and {"decay", "epsilon"} & set(model.learnt)
    if tunes_inverse and not {"response", "recorded"} & batch.keys():
        cause = "decay and epsilon need data with a known room"
        remedy = f"leave them out of model.learn, or use data=live_talker, {WITH_SWEEP}"
        raise InputError("needs_profile", cause, remedy)
    if not learnable(model):
        remedy = "name a part in model.learn, or unfreeze one"
        raise InputError("nothing_to_learn", "the model has nothing to learn", remedy)
    if isinstance(model, MaskNetwork) and model.channels != (channels := batch["input"].shape[1]):
        raise bad_setting(f"the data has {channels} channels", "set model.channels to that")
    if idle := sorted(task.loss_rates.keys() - task.learners.keys()):
        raise bad_setting(f"loss.{idle[0]} has no parameters to learn", "leave out its lr")
    # A model comes from a file in evaluation mode. In any other, such a part is meant to stay so.
    frozen = [part for part in model.modules() if model.training and not part.training]
    try:
        with torch.no_grad():
            task.eval().terms(batch)
        task.train().optimiser(model.parameters())
        for part in frozen:
            part.training = False
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        cause = f"the data, model, loss and optimiser do not go together ({error})"
        remedy = "start from an experiment that trains this model"
        raise InputError("parts_mismatch", cause, remedy) from error


def check_saving(model: nn.Module, settings: dict[str, Any]) -> None:
    """Find out before training, not after it, whether the weights come back from a file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "weights.safetensors")
        try:
            save_weights(model, path, settings=settings)
            load_weights(path, trust=list(names_in(settings)))
        except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
            why = error.problem if isinstance(error, FileError) else error
            cause = f"{settings['_target_']} could not be saved and loaded ({why})"
            remedy = "give it plain arguments, and a state_dict of finite tensors"
            raise InputError("unsavable", cause, remedy) from error


def check_numbers(config: DictConfig) -> None:
    for key, kind in NUMBERS.items():
        kind.check(key, config[key])
    for key, kind in NUMBERS_OR_NULL.items():
        if config.get(key) is not None:
            kind.check(key, config[key])
    for name, term in config.loss.items():
        Number("a number").check(f"loss.{name}.weight", term.weight)
    if not config.loss:
        raise bad_setting("the loss has no terms", "give loss=NAME")


def margin_for(config: DictConfig, model: nn.Module) -> float:
    """Generated voices say little of how shipped weights do on real ones, and nothing of a network.

    So without real speech, curves must gain clearly, and a network always stays as it was.
    """
    if config.get("margin") is not None:
        return float(config.margin)
    if config.data.speech or config.data.get("pairs"):
        return 0.0
    if isinstance(model, RestoringChain):
        return math.inf if "network" in model.learnt else CLEAR_GAIN
    return math.inf if config.init in MODELS and config.init != "inverse" else 0.0


def train(config: DictConfig) -> dict[str, Any]:
    """Run or resume an experiment, and export the weights that validated best, start included."""
    check_numbers(config)
    seed_everything(config.seed, verbose=False)
    data = SceneData(
        make_batches(config.data, "train", config.seed, config.steps_per_epoch),
        make_batches(config.data, "validation", config.seed, config.validation_batches),
        config.workers,
    )
    task = Task(
        make_model(config),
        {name: (term.weight, build(term.loss)) for name, term in config.loss.items()},
        build_partial(config.optimiser),
        config.epochs * config.steps_per_epoch,
        config.warm_up,
        config.cool_down,
        config.seed,
        {name: term.lr for name, term in config.loss.items() if term.get("lr") is not None},
    )
    check_fit(task, batch := data.validation[0])
    check_saving(task.model, as_plain(config.model))
    folder = check_folder(config)
    trainer, keeper = make_trainer(config, folder)
    task.steps, task.seconds = planned_steps(trainer, config), keeper.max_seconds
    if (margin := margin_for(config, task.model)) == math.inf:
        cause = "no real speech is given, so the shipped network will be kept as it is"
        warn("stand_in", cause, "give data.speech, or margin=0 to take the tuned one")
    claim_folder(config)
    initial = keeper.validate_start(trainer, task, data, batch)
    row: dict[str, Any] = {"run_dir": folder, "weights": None, "initial_validation_loss": initial}
    if config.trainer.get("fast_dev_run"):
        trainer.fit(task, data)
        loss = float(trainer.callback_metrics.get(MONITOR, math.nan))
        return row | {"steps": trainer.max_steps, "seconds": math.nan, "validation_loss": loss}
    if not keeper.last.exists():
        trainer.fit(task, data)
    elif not keeper.has_stopped():
        trainer.fit(task, data, ckpt_path=keeper.last, weights_only=True)
    if torch.distributed.is_initialized():
        trainer.strategy.barrier()
    if has_diverged(trainer, task):
        cause = "training diverged, and only the best weights from before that are kept"
        row["error"] = Message("diverged", cause, "lower optimiser.lr")
        if not keeper.best.exists() and math.isnan(initial):
            raise FileError(folder, row["error"].but(cause="training diverged"))
    loss = keeper.load_best(task, initial, margin)
    weights = folder / "weights.safetensors"
    if trainer.is_global_zero:
        save_weights(task.model, weights, overwrite=True, settings=as_plain(config.model))
    return row | {"weights": weights, **keeper.progress(), "validation_loss": loss}
