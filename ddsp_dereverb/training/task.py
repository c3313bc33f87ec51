"""The Lightning module around any plain torch module, and its checkpoints."""

import inspect
import math
import random
import zipfile
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, StochasticWeightAveraging, Timer
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn

from ddsp_dereverb.dsp.lengths import if_padded
from ddsp_dereverb.errors import FileError, warn
from ddsp_dereverb.io.atomic import atomic_path, note_input
from ddsp_dereverb.metrics.restoration import DetailLoss

CHECKPOINT_VERSION = 2
Batch = dict[str, Any]

MONITOR = "validation/loss"


def learnable(module: nn.Module) -> list[Tensor]:
    return [each for each in module.parameters() if each.requires_grad]


class Task(LightningModule):
    """Fits `model(input, rate, **extras)` to `target` under a weighted sum of losses.

    The learning rate rises over `warm_up` steps, and falls to zero over the last `cool_down`
    share of the run, which ends after `steps`, or after the attribute `seconds`. Dropout and the
    like depend only on `seed` and the step, so that a resumed run draws what an unbroken one would.

    A loss's own parameters are trained and checkpointed too, at its rate in `loss_rates` or else
    at the model's.
    """

    def __init__(
        self,
        model: nn.Module,
        losses: dict[str, tuple[float, nn.Module]],
        optimiser: Callable[[Iterable[Any]], torch.optim.Optimizer],
        steps: int,
        warm_up: int = 0,
        cool_down: float = 0.0,
        seed: int = 0,
        loss_rates: dict[str, float] | None = None,
    ) -> None:
        super().__init__()
        self.model, self.losses, self.optimiser = model, losses, optimiser
        self.steps, self.warm_up, self.cool_down, self.seed = steps, warm_up, cool_down, seed
        self.loss_rates, self.seconds, self.time_left = loss_rates or {}, math.inf, math.inf
        self.learners = {
            name: loss
            for name, (_, loss) in losses.items()
            if isinstance(loss, nn.Module) and learnable(loss)
        }
        for name, loss in self.learners.items():  # a `ModuleDict` would refuse names such as "type"
            self.add_module(f"loss_{name}_", loss)

    def on_fit_start(self) -> None:
        for _, loss in self.losses.values():
            if isinstance(loss, nn.Module):
                loss.to(self.device)

    on_validation_start = on_fit_start  # the start is validated before any fitting

    def on_train_start(self) -> None:
        # A checkpoint holds the rate of the run as it was planned then, which may have ended there.
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = group["initial_lr"] * self.rate_factor(self.global_step)

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        place = f"{self.seed} {self.current_epoch} {index} {self.global_rank}"
        torch.manual_seed(random.Random(place).getrandbits(48))
        if self.seconds < math.inf:
            (timer,) = (each for each in self.trainer.callbacks if isinstance(each, Timer))  # type: ignore[attr-defined]
            # All ranks go by one clock, or their weights would part.
            spent = self.trainer.strategy.broadcast(timer.time_elapsed() / self.seconds)
            self.time_left = 1 - spent
            self.trainer.should_stop |= self.time_left <= 0

    def terms(self, batch: Batch) -> dict[str, Tensor]:
        targets = {key: value for key, value in batch.items() if key.startswith("target")}
        detailed = any(isinstance(loss, DetailLoss) for _, loss in self.losses.values())
        run: Any = self.model.in_detail if detailed else self.model
        names = batch.keys() - {"input", "rate", *targets}
        taken = inspect.signature(run if detailed else self.model.forward).parameters
        if not any(each.kind == each.VAR_KEYWORD for each in taken.values()):
            names &= taken.keys()
        extras = {key: batch[key] for key in names}
        output = run(batch["input"], batch["rate"], **extras)
        plain = (output.audio if detailed else output, batch["target"])
        terms, padding = {}, if_padded(batch.get("lengths"))
        with torch.autocast(self.device.type, enabled=False):
            for name, (weight, loss) in self.losses.items():
                judged = (output, targets) if isinstance(loss, DetailLoss) else plain
                terms[name] = weight * loss(*judged, batch["rate"], **padding)
        return terms

    def loss(self, batch: Batch, stage: str) -> Tensor:
        terms = self.terms(batch)
        total = torch.stack(list(terms.values())).sum()
        per_epoch: Any = {"on_step": False, "on_epoch": True, "batch_size": len(batch["input"])}
        for name, value in (terms | {"loss": total}).items():
            self.log(f"{stage}/{name}", value, prog_bar=name == "loss", sync_dist=True, **per_epoch)
        return total

    def training_step(self, batch: Batch) -> Tensor:
        return self.loss(batch, "train")

    def validation_step(self, batch: Batch) -> Tensor:
        return self.loss(batch, "validation")

    def rate_factor(self, step: int) -> float:
        cooling = (self.steps - step) / max(self.cool_down * self.steps, 1)
        cooling = min(cooling, self.time_left / max(self.cool_down, 1e-9))
        return max(min(1.0, (step + 1) / max(self.warm_up, 1), cooling), 0.0)

    def configure_optimizers(self) -> Any:
        optimiser = self.optimiser(learnable(self.model))
        for name, loss in self.learners.items():
            own_rate = {"lr": self.loss_rates[name]} if name in self.loss_rates else {}
            optimiser.add_param_group({"params": learnable(loss), **own_rate})
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda n: self.rate_factor(n))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["ddsp_dereverb_version"] = CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Version 1 had nothing of the losses. Their parameters start to learn from here."""
        if checkpoint.get("ddsp_dereverb_version", CHECKPOINT_VERSION) > 1 or not self.learners:
            return
        checkpoint["state_dict"] = self.state_dict() | checkpoint["state_dict"]
        fresh = self.configure_optimizers()["optimizer"].state_dict()["param_groups"][1:]
        checkpoint["optimizer_states"][0]["param_groups"] += fresh
        checkpoint["lr_schedulers"][0]["base_lrs"] += [group["initial_lr"] for group in fresh]
        checkpoint["lr_schedulers"][0]["lr_lambdas"] += [None] * len(fresh)

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.on_load_checkpoint(checkpoint)
        self.load_state_dict(checkpoint["state_dict"])


def read_checkpoint(path: Path) -> dict[str, Any]:
    note_input(path)
    try:
        # `torch.load` passes over the checksums in its own archive.
        with zipfile.ZipFile(path) as archive:
            if part := archive.testzip():
                raise zipfile.BadZipFile(part)
        checkpoint: dict[str, Any] = torch.load(path, "cpu", weights_only=True)
        version = checkpoint["ddsp_dereverb_version"]
    except Exception as error:
        cause, remedy = "is damaged or not our checkpoint", "restore it, or choose another run_dir"
        raise FileError(path, "bad_checkpoint", cause, remedy) from error
    if version > CHECKPOINT_VERSION:
        cause = f"has the newer format version {version}"
        raise FileError(path, "newer_format", cause, "upgrade ddsp-dereverb")
    return checkpoint


def best_loss(checkpoint: dict[str, Any]) -> float:
    """Earlier releases left it to Lightning's `ModelCheckpoint`."""
    states = checkpoint["callbacks"]
    for state in [states["Keeper"]] if "Keeper" in states else states.values():
        if state.get("best_model_score") is not None:
            return float(state["best_model_score"])
    return math.inf


def seconds_of(checkpoint: dict[str, Any]) -> float:
    return float(checkpoint["callbacks"]["Timer"]["time_elapsed"]["train"])


class Keeper(Checkpoint):
    """Keeps a run's three checkpoints, and stops after `patience` epochs without a gain.

    All that it remembers comes from `best.ckpt`, so the folder can move and patience can change.
    Lightning's `ModelCheckpoint` and `EarlyStopping` allow neither. It keeps to `max_steps` too,
    since with that setting Lightning loses an epoch at each resumption.
    """

    def __init__(
        self, folder: Path, patience: int | None, max_steps: int = -1, minutes: float | None = None
    ) -> None:
        self.max_seconds = 60 * (minutes or math.inf)
        self.max_steps = max_steps if max_steps >= 0 else math.inf
        self.best, self.last, self.patience = folder / "best.ckpt", folder / "last.ckpt", patience
        self.start = folder / "start.pt"
        self.best_loss, self.best_epoch, self.diverged = math.inf, -1, False
        if self.best.exists():
            checkpoint = read_checkpoint(self.best)
            self.best_loss, self.best_epoch = best_loss(checkpoint), checkpoint["epoch"]

    def validate_start(self, trainer: Trainer, task: Task, data: LightningDataModule) -> float:
        """The loss of the weights that `task` starts with. It is measured once, and saved too."""
        if self.start.exists():
            return float(read_checkpoint(self.start)[MONITOR])
        # Tensors that are cached in inference mode could not be trained with afterwards.
        trainer.validate_loop.inference_mode = False
        results = trainer.validate(task, data, verbose=False)
        loss = float(results[0][MONITOR]) if results else math.nan
        if trainer.is_global_zero and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            start = {"ddsp_dereverb_version": CHECKPOINT_VERSION, "state_dict": task.state_dict()}
            with atomic_path(self.start, overwrite=True) as temporary:
                torch.save(start | {MONITOR: loss}, temporary)
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {"best_model_score": self.best_loss}

    def out_of_patience(self, epoch: int) -> bool:
        waited = epoch - self.best_epoch
        return bool(self.patience and self.best_epoch >= 0 and waited >= self.patience)

    def has_stopped(self) -> bool:
        last = read_checkpoint(self.last)
        spent = last["global_step"] >= self.max_steps or seconds_of(last) >= self.max_seconds
        return spent or self.out_of_patience(last["epoch"])

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        # Asking to stop brings a last validation.
        if trainer.global_step >= self.max_steps:
            trainer.should_stop = True
            trainer.fit_loop.min_epochs, trainer.fit_loop.epoch_loop.min_steps = 0, None
        if trainer.should_stop and not trainer.is_last_batch:
            self.save(trainer, self.last)  # saved now, it resumes within the epoch

    def on_validation_end(self, trainer: Trainer, task: LightningModule) -> None:
        if trainer.sanity_checking or trainer.state.fn != TrainerFn.FITTING:
            return
        loss = float(trainer.callback_metrics[MONITOR])
        if loss < self.best_loss:
            self.best_loss, self.best_epoch = loss, trainer.current_epoch
            self.save(trainer, self.best)
        elif not math.isfinite(loss):
            self.diverged = trainer.should_stop = True

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        # Reading the metrics sums them over the ranks. A progress bar has done so on the first rank
        # alone, which waits for the others there while they would wait for it in `save`.
        _ = trainer.callback_metrics
        if trainer.fit_loop.epoch_loop.batch_progress.is_last_batch and not self.diverged:
            self.save(trainer, self.last)
        if self.out_of_patience(trainer.current_epoch):
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, task: LightningModule) -> None:
        """Stochastic weight averaging hands over its result only now, after the last validation.

        A run that was too short for any validation gets one too, to be held against its start.
        """
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        averaged = any(isinstance(each, StochasticWeightAveraging) for each in callbacks)
        if not (averaged or self.best_epoch < 0) or self.diverged or not trainer.enable_validation:
            return
        trainer.validating = True
        trainer.fit_loop.epoch_loop.val_loop.run()
        trainer.training = True
        if float(trainer.callback_metrics[MONITOR]) > self.best_loss:
            cause = "the averaged weights validated worse than an epoch's own, so those are kept"
            warn("average_unused", cause)

    def save(self, trainer: Trainer, path: Path) -> None:
        if not trainer.fast_dev_run:  # type: ignore[attr-defined]
            with atomic_path(path, True) if trainer.is_global_zero else nullcontext(path) as place:
                trainer.save_checkpoint(place)

    def progress(self) -> dict[str, Any]:
        for final in map(read_checkpoint, filter(Path.exists, (self.last, self.best))):
            return {"steps": final["global_step"], "seconds": seconds_of(final)}
        return {"steps": 0, "seconds": math.nan}

    def load_best(self, task: Task, initial: float, margin: float) -> float:
        """Give `task` the weights that validated best, and return their loss.

        They are those of the start, unless others beat its loss by the share `margin`.
        """
        trained = next(map(read_checkpoint, filter(Path.exists, (self.best, self.last))), None)
        loss = best_loss(trained) if trained else math.inf
        task.restore(read_checkpoint(self.start))
        if initial < loss:
            cause = "nothing validated as well as the start, so the starting weights are kept"
            warn("start_kept", cause, "lower optimiser.lr, or give more epochs or data")
            return initial
        if 0 < initial - loss < margin * abs(initial):
            cause = f"the loss fell to {loss:.4f}, which does not show a gain in real use"
            remedy = "give data.speech, or margin=0 to take the tuned weights"
            warn("gain_unproven", f"{cause}, so the starting weights are kept", remedy)
            return initial
        if not trained:
            cause, remedy = "training left nothing to keep", "check optimiser.lr and the limits"
            raise FileError(self.best.parent, "nothing_to_keep", cause, remedy)
        before = [each.detach().clone() for each in learnable(task.model)]
        task.restore(trained)
        if all(map(torch.equal, before, learnable(task.model))):
            remedy = "check optimiser.lr, and that the data needs these parts"
            warn("nothing_learnt", "training changed no weight", remedy)
        if not self.best.exists():
            cause = "no validation ran, so these are the last weights"
            warn("not_validated", cause, "check the trainer's limits")
        return loss if self.best.exists() else math.nan
