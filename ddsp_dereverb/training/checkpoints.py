"""A run's checkpoints: when they are saved, when the run stops, and which weights it keeps."""

import copy
import math
import zipfile
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, StochasticWeightAveraging
from lightning.pytorch.trainer.states import TrainerFn

from ddsp_dereverb.errors import FileError, warn
from ddsp_dereverb.io.atomic import atomic_path, note_input
from ddsp_dereverb.training.task import CHECKPOINT_VERSION, MONITOR, Batch, Task, learnable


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


def write_checkpoint(trainer: Any, checkpoint: dict[str, Any], path: Path) -> None:
    if trainer.is_global_zero and not trainer.fast_dev_run:
        with atomic_path(path, overwrite=True) as temporary:
            torch.save(checkpoint, temporary)


def validation_loss(
    trainer: Trainer, task: Task, data: LightningDataModule, checkpoint: dict[str, Any]
) -> float:
    task.restore(checkpoint)
    # Tensors that are cached in inference mode could not be trained with afterwards.
    trainer.validate_loop.inference_mode = False
    results = trainer.validate(task, data, verbose=False)
    return float(results[0][MONITOR]) if results else math.nan


def best_loss(checkpoint: dict[str, Any]) -> float:
    return float(checkpoint["callbacks"].get("Keeper", {}).get("best_model_score", math.inf))


def seconds_of(checkpoint: dict[str, Any]) -> float:
    return float(checkpoint["callbacks"]["Timer"]["time_elapsed"]["train"])


def has_diverged(trainer: Trainer, task: LightningModule) -> bool:
    """A model can hide weights that are NaN behind a finite loss."""
    metrics = trainer.callback_metrics
    loss = metrics.get(MONITOR, metrics.get("train/loss", torch.zeros(())))
    return not all(each.isfinite().all() for each in (loss, *task.parameters()))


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

    def validate_start(
        self, trainer: Trainer, task: Task, data: LightningDataModule, batch: Batch
    ) -> float:
        """The loss of the weights that `task` starts with, which are saved too.

        Losses on other data cannot be compared. So it is measured again, and so is the best
        epoch's, if the first validation `batch` or the number of them has changed.
        """
        mark = f"{batch['input'].abs().mean():.6g} {trainer.limit_val_batches}"
        start: Any = {"ddsp_dereverb_version": CHECKPOINT_VERSION, "state_dict": task.state_dict()}
        start = read_checkpoint(self.start) if self.start.exists() else copy.deepcopy(start)
        if start.get("validated_on") != mark:
            if self.best.exists():
                best = read_checkpoint(self.best)
                self.best_loss = validation_loss(trainer, task, data, best)
                best["callbacks"]["Keeper"] = self.state_dict()
                write_checkpoint(trainer, best, self.best)
            start |= {MONITOR: validation_loss(trainer, task, data, start), "validated_on": mark}
            write_checkpoint(trainer, start, self.start)
        return float(start[MONITOR])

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
        if has_diverged(trainer, task):
            self.diverged = trainer.should_stop = True
        elif (loss := float(trainer.callback_metrics[MONITOR])) < self.best_loss:
            self.best_loss, self.best_epoch = loss, trainer.current_epoch
            self.save(trainer, self.best)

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
