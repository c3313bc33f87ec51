"""From a config to trained weights."""

from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint, Timer
from omegaconf import DictConfig
from torch import nn

from ddsp_dereverb.dereverb import DecayedDeconvolution
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.io.saved.weights import load_weights, save_weights
from ddsp_dereverb.networks import MaskNetwork
from ddsp_dereverb.pretrained import weights_path
from ddsp_dereverb.training.config import build, build_partial
from ddsp_dereverb.training.data import Batch, SceneData, make_batches
from ddsp_dereverb.training.run_folder import claim_folder
from ddsp_dereverb.training.task import CHECKPOINT_VERSION, Task

MONITOR = "validation/loss"


def make_model(config: DictConfig) -> nn.Module:
    model: nn.Module = build(config.model)
    if config.init:
        try:
            model.load_state_dict(load_weights(weights_path(config.init)).state_dict())
        except RuntimeError as error:
            problem = "holds another kind of model; choose the experiment that made it"
            raise FileError(config.init, problem) from error
    return model


def check_fit(task: Task, batch: Batch) -> None:
    """Say now, and plainly, if the parts of a config do not go together."""
    model = task.model
    if isinstance(model, DecayedDeconvolution) != ("recorded" in batch):
        raise InputError(
            "model=deconvolution, and no other, needs data with a recorded sweep; use it with "
            "data=calibrated, or with data=paired, data.scene.recorded and data.scene.played"
        )
    if isinstance(model, MaskNetwork) and model.channels != batch["input"].shape[1]:
        raise InputError(
            f"the data has {batch['input'].shape[1]} channels; set model.channels to that"
        )
    try:
        with torch.no_grad():
            task.eval().terms(batch)
        task.train().optimiser(model.parameters())
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"the data, model, loss and optimiser do not go together ({error}); "
            "start from an experiment that trains this model"
        ) from error


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint: dict[str, Any] = torch.load(path, "cpu", weights_only=True)
        version = checkpoint["ddsp_dereverb_version"]
    except Exception as error:
        raise FileError(path, "is damaged or not our checkpoint; choose another run_dir") from error
    if version > CHECKPOINT_VERSION:
        raise FileError(path, f"has the newer format version {version}; upgrade ddsp-dereverb")
    return checkpoint


def callbacks(folder: Path, patience: int | None) -> list[Callback]:
    chosen: list[Callback] = [Timer()]
    if patience:
        chosen.append(EarlyStopping(MONITOR, patience=patience))
    for name, monitor in (("best", MONITOR), ("last", None)):
        chosen.append(ModelCheckpoint(folder, name, monitor, enable_version_counter=False))
    return chosen


def train(config: DictConfig) -> dict[str, Any]:
    """Run or resume an experiment, and export the weights that validated best."""
    for key in ("epochs", "steps_per_epoch", "validation_batches"):
        if not isinstance(config[key], int) or config[key] < 1:
            raise InputError(f"{key} is {config[key]}; give a whole number from 1")
    lightning.seed_everything(config.seed, verbose=False)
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
    )
    check_fit(task, data.validation[0])
    folder = claim_folder(config)
    last = folder / "last.ckpt"
    if last.exists():
        read_checkpoint(last)
    trainer: lightning.Trainer = build_partial(config.trainer)(
        max_epochs=config.epochs,
        default_root_dir=folder,
        logger=[build(each, save_dir=str(folder)) for each in config.get("logger", {}).values()],
        callbacks=callbacks(folder, config.patience),
        reload_dataloaders_every_n_epochs=1,
    )
    trainer.fit(task, data, ckpt_path=last if last.exists() else None, weights_only=True)
    if torch.distributed.is_initialized():
        trainer.strategy.barrier()
    best, final = read_checkpoint(folder / "best.ckpt"), read_checkpoint(last)
    task.load_state_dict(best["state_dict"])
    weights = folder / "weights.safetensors"
    if trainer.is_global_zero:
        save_weights(task.model, weights, overwrite=True)
    scores = [state.get("best_model_score") for state in best["callbacks"].values()]
    return {
        "run_dir": folder,
        "weights": weights,
        "steps": final["global_step"],
        "seconds": final["callbacks"]["Timer"]["time_elapsed"]["train"],
        "validation_loss": min(float(score) for score in scores if score is not None),
    }
