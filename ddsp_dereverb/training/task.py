"""The Lightning module around any plain torch module."""

import inspect
import math
import random
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn

from ddsp_dereverb.dsp.lengths import if_padded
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
        """Its weights. Version 1 has none of the losses'."""
        self.load_state_dict(checkpoint["state_dict"], checkpoint["ddsp_dereverb_version"] > 1)
