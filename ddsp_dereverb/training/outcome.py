"""What a run's checkpoints come to: how far it got, and the weights to keep."""

import math
import warnings
from pathlib import Path
from typing import Any

import torch

from ddsp_dereverb.errors import AudioWarning, FileError, Message
from ddsp_dereverb.training.checkpoints import best_loss, read_checkpoint
from ddsp_dereverb.training.task import Task, learnable


def warn(message: Message) -> None:
    warnings.warn(message, AudioWarning, stacklevel=1)


def progress(folder: Path) -> dict[str, Any]:
    for path in (folder / "last.ckpt", folder / "best.ckpt"):
        if path.exists():
            final = read_checkpoint(path)
            seconds = final["callbacks"]["Timer"]["time_elapsed"]["train"]
            return {"steps": final["global_step"], "seconds": seconds}
    return {"steps": 0, "seconds": math.nan}


def load_into(task: Task, checkpoint: dict[str, Any]) -> None:
    task.on_load_checkpoint(checkpoint)
    task.load_state_dict(checkpoint["state_dict"])


def load_best(task: Task, folder: Path, initial: float) -> float:
    """Give `task` the weights that validated best, those of the start included, and their loss."""
    start, best, last = (folder / name for name in ("start.pt", "best.ckpt", "last.ckpt"))
    trained = next((read_checkpoint(path) for path in (best, last) if path.exists()), None)
    loss = best_loss(trained) if trained else math.inf
    load_into(task, read_checkpoint(start))
    if initial < loss:
        cause = "nothing validated as well as the start, so the starting weights are kept"
        warn(Message("start_kept", cause, "lower optimiser.lr, or give more epochs or more data"))
        return initial
    if not trained:
        cause = "training left nothing to keep"
        remedy = "check optimiser.lr and the limits"
        raise FileError(folder, Message("nothing_to_keep", cause, remedy))
    before = [each.detach().clone() for each in learnable(task.model)]
    load_into(task, trained)
    if all(map(torch.equal, before, learnable(task.model))):
        remedy = "check optimiser.lr, and that the data needs these parts"
        warn(Message("nothing_learnt", "training changed no weight", remedy))
    if not best.exists():
        cause = "no validation ran, so these are the last weights"
        warn(Message("not_validated", cause, "check the trainer's limits"))
    return loss if best.exists() else math.nan
