"""From a config to trained weights."""

import math
import tempfile
from pathlib import Path
from typing import Any

import lightning
import torch
from omegaconf import DictConfig
from torch import nn

from ddsp_dereverb.dereverb import DecayedDeconvolution, RestoringChain
from ddsp_dereverb.errors import FileError, InputError, Message, warn
from ddsp_dereverb.io.saved.classes import names_in
from ddsp_dereverb.io.saved.weights import load_state, load_weights, save_weights
from ddsp_dereverb.networks import LiveNetwork, MaskNetwork, RestorationNetwork
from ddsp_dereverb.resources import MODELS, weights_path
from ddsp_dereverb.training.checkpoints import MONITOR, Keeper, load_best, progress, validate_start
from ddsp_dereverb.training.data import Batch, SceneData, make_batches
from ddsp_dereverb.training.run_folder import check_folder, claim_folder
from ddsp_dereverb.training.targets import as_plain, build, build_partial
from ddsp_dereverb.training.task import Task
from ddsp_dereverb.training.trainer import make_trainer, planned_steps
from ddsp_dereverb.training.widening import widened

CLEAR_GAIN = 0.05


def part_for(model: nn.Module, state: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Out of the state of a whole chain, that of the network which `model` is."""
    for name in ("network.", "music."):
        part = {key.removeprefix(name): x for key, x in state.items() if key.startswith(name)}
        if part.keys() >= dict(model.named_parameters()).keys():
            return part
    return state


def make_model(config: DictConfig) -> nn.Module:
    model: nn.Module = build(config.model)
    if not isinstance(model, nn.Module):
        cause = f"{config.model._target_} is no model"
        raise InputError(Message("not_a_model", cause, "subclass torch.nn.Module"))
    if config.init:
        state = part_for(model, load_state(weights_path(config.init)))
        if isinstance(model, LiveNetwork):
            state = model.starting_state(state)
        if isinstance(model, RestoringChain):  # a network that is named beside `init` wins
            for name in ("network", "music"):
                if isinstance(config.model.get(name), str):
                    state = {key: x for key, x in state.items() if not key.startswith(f"{name}.")}
                    state |= getattr(model, name).state_dict(prefix=f"{name}.")
        try:
            model.load_state_dict(
                widened(state, model) if type(model) is RestorationNetwork else state
            )
        except (KeyError, RuntimeError) as error:
            remedy = "choose the experiment that made it"
            problem = Message("wrong_weights", "holds another kind of model", remedy)
            raise FileError(config.init, problem) from error
        if isinstance(model, RestorationNetwork) and "wide_treble" in config.model:
            model.settings["wide_treble"] = config.model.wide_treble  # over that of `init`
    return model


def check_fit(task: Task, batch: Batch) -> None:
    """Say now, and plainly, if the parts of a config do not go together."""
    model = task.model
    if isinstance(model, DecayedDeconvolution) and "recorded" not in batch:
        cause = "model=deconvolution needs data with a recorded sweep"
        remedy = (
            "use it with data=calibrated, or with data=paired, data.scene.recorded "
            "and data.scene.played"
        )
        raise InputError(Message("needs_sweep", cause, remedy))
    tunes_inverse = isinstance(model, RestoringChain) and {"decay", "epsilon"} & set(model.learnt)
    if tunes_inverse and not {"response", "recorded"} & batch.keys():
        cause = "decay and epsilon need data with a known room"
        remedy = (
            "leave them out of model.learn, or use data=live_talker, data=calibrated, or "
            "data=paired with data.scene.recorded and .played"
        )
        raise InputError(Message("needs_profile", cause, remedy))
    if not any(each.requires_grad for each in model.parameters()):
        cause = "the model has nothing to learn"
        remedy = "name a part in model.learn, or unfreeze one"
        raise InputError(Message("nothing_to_learn", cause, remedy))
    if isinstance(model, MaskNetwork) and model.channels != batch["input"].shape[1]:
        cause = f"the data has {batch['input'].shape[1]} channels"
        raise InputError(Message("bad_setting", cause, "set model.channels to that"))
    if idle := sorted(task.loss_rates.keys() - task.learners.keys()):
        raise InputError(
            Message("bad_setting", f"loss.{idle[0]} has no parameters to learn", "leave out its lr")
        )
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
        raise InputError(Message("parts_mismatch", cause, remedy)) from error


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
            raise InputError(Message("unsavable", cause, remedy)) from error


def check_numbers(config: DictConfig) -> None:
    counts = ["epochs", "steps_per_epoch", "validation_batches"]
    for key in counts + ["patience"] * bool(config.patience):
        if not isinstance(config[key], int) or config[key] < 1:
            cause = f"{key} is {config[key]}"
            raise InputError(Message("bad_setting", cause, "give a whole number from 1"))
    ramps = {"warm_up": (math.inf, "steps from 0"), "cool_down": (1, "a share from 0 to 1")}
    optional = {"minutes": "a time", "margin": "a share of the loss", "workers": "a count"}
    ramps |= {k: (math.inf, f"{x} or null") for k, x in optional.items() if config.get(k)}
    for key, (most, wanted) in ramps.items():
        if not isinstance(config[key], int | float) or not 0 <= config[key] <= most:
            raise InputError(Message("bad_setting", f"{key} is {config[key]}", f"give {wanted}"))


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


def has_diverged(trainer: lightning.Trainer, task: Task) -> bool:
    metrics = trainer.callback_metrics
    loss = metrics.get(MONITOR, metrics.get("train/loss", torch.zeros(())))
    return not all(each.isfinite().all() for each in (loss, *task.parameters()))


def train(config: DictConfig) -> dict[str, Any]:
    """Run or resume an experiment, and export the weights that validated best, start included."""
    check_numbers(config)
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
        config.seed,
        {name: term.lr for name, term in config.loss.items() if term.get("lr") is not None},
    )
    check_fit(task, data.validation[0])
    check_saving(task.model, as_plain(config.model))
    folder = check_folder(config)
    trainer = make_trainer(config, folder)
    task.steps, task.seconds = (
        planned_steps(trainer, config),
        60 * (config.get("minutes") or math.inf),
    )
    if (margin := margin_for(config, task.model)) == math.inf:
        cause = "no real speech is given, so the shipped network will be kept as it is"
        warn(Message("stand_in", cause, "give data.speech, or margin=0 to take the tuned one"))
    claim_folder(config)
    initial = validate_start(trainer, task, data, folder / "start.pt")
    row: dict[str, Any] = {"run_dir": folder, "weights": None, "initial_validation_loss": initial}
    if config.trainer.get("fast_dev_run"):
        trainer.fit(task, data)
        loss = float(trainer.callback_metrics.get(MONITOR, math.nan))
        return row | {"steps": trainer.max_steps, "seconds": math.nan, "validation_loss": loss}
    (keeper,) = (each for each in trainer.checkpoint_callbacks if isinstance(each, Keeper))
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
    loss = load_best(task, folder, initial, margin)
    weights = folder / "weights.safetensors"
    if trainer.is_global_zero:
        save_weights(task.model, weights, overwrite=True, settings=as_plain(config.model))
    return row | {"weights": weights, **progress(folder), "validation_loss": loss}
