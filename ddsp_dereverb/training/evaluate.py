"""Scoring any list of methods on the same seeded scenes."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from omegaconf import DictConfig
from scipy import stats
from torch import Tensor
from tqdm import tqdm

from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.metrics import intrusive, perceptual
from ddsp_dereverb.training.data import Batch, make_batches
from ddsp_dereverb.training.methods import WITH_ROOM, Method, make_method
from ddsp_dereverb.training.run_folder import claim_folder

Row = dict[str, Any]
# Each takes the target, the estimate and the input, as (channel, time), and the rate.
METRICS: dict[str, Callable[[Tensor, Tensor, Tensor, int], float | Tensor]] = {
    "pesq": lambda t, e, _, rate: perceptual.pesq_score(t[0], e[0], rate),
    "stoi": lambda t, e, _, rate: perceptual.stoi_score(t[0], e[0], rate),
    "estoi": lambda t, e, _, rate: perceptual.stoi_score(t[0], e[0], rate, extended=True),
    "si_sdr": lambda t, e, _, rate: intrusive.si_sdr(t.flatten(), e.flatten()),
    "si_sir": lambda t, e, x, _: intrusive.si_sir_sar(t.flatten(), (x - t).flatten(), e.flatten())[
        0
    ],
    "si_sar": lambda t, e, x, _: intrusive.si_sir_sar(t.flatten(), (x - t).flatten(), e.flatten())[
        1
    ],
    "treble_distance": lambda t, e, _, rate: (
        intrusive.spectral_distance(t, e, rate, 4000).mean() if rate > 8000 else math.nan
    ),
}


def measure(name: str, *signals: Any) -> float:
    try:
        return float(METRICS[name](*signals))
    except InputError:
        return math.nan


def score_item(batch: Batch, methods: dict[str, Method], metrics: list[str]) -> Iterator[Row]:
    heard, target, rate = batch["input"][0], batch["target"][0], batch["rate"]
    room = None
    if "recorded" in batch and any(spec.startswith(tuple(WITH_ROOM)) for spec in methods):
        room = Room.from_sweep(batch["recorded"][0], batch["played"][0], rate)
    before = {name: measure(name, target, heard, heard, rate) for name in metrics}
    for spec, method in methods.items():
        started = time.perf_counter()
        estimate = method(heard, rate, room)
        row: Row = {
            "method": spec,
            "time": (time.perf_counter() - started) * rate / heard.shape[-1],
        }
        for name in metrics:
            value = (
                before[name] if estimate is heard else measure(name, target, estimate, heard, rate)
            )
            row |= {name: value, f"{name}_gain": value - before[name]}
        yield row


def interval(values: list[float]) -> dict[str, float]:
    """The mean of the finite values, half the width of its 95 % interval, and their number."""
    finite = [value for value in values if math.isfinite(value)]
    count = len(finite)
    half = stats.t.ppf(0.975, count - 1) * stats.sem(finite) if count > 1 else math.nan
    return {"mean": sum(finite) / count if count else math.nan, "ci95": float(half), "n": count}


@torch.no_grad()
def evaluate(config: DictConfig) -> Row:
    """Each item's scores, and their summary per method. `time` is seconds per second of audio."""
    metrics, specs = (
        [x] if isinstance(x, str) else list(x) for x in (config.metrics, config.methods)
    )
    if unknown := set(metrics) - set(METRICS):
        raise InputError(f"there is no metric {min(unknown)!r}; choose from {', '.join(METRICS)}")
    if config.scenes < 1 or not specs:
        raise InputError("there is nothing to evaluate; give at least one scene and one method")
    methods = {str(spec): make_method(str(spec)) for spec in specs}
    batches = make_batches(config.data, config.split, config.seed, config.scenes)
    batches.size = 1
    folder = claim_folder(config)
    rows = [
        {"item": item} | row
        for item in tqdm(range(config.scenes), unit="scene", disable=None)
        for row in score_item(batches[item], methods, metrics)
    ]
    columns = [key for key in rows[0] if key not in ("item", "method")]
    summary = {
        spec: {
            key: interval([row[key] for row in rows if row["method"] == spec]) for key in columns
        }
        for spec in methods
    }
    return {"run_dir": folder, "items": rows, "methods": summary}
