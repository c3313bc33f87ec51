"""Scoring any list of methods on the same seeded scenes, or on a user's own recordings."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from scipy import stats
from tqdm import tqdm

from ddsp_dereverb.batches.devices import choose_device
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.errors import InputError, Message, warn
from ddsp_dereverb.training.items import Items, Recordings, is_own, make_scenes
from ddsp_dereverb.training.methods import WITH_ROOM, Method, make_method
from ddsp_dereverb.training.run_folder import claim_folder
from ddsp_dereverb.training.scores import Metric, Signals, choose_metrics
from ddsp_dereverb.training.task import Batch

Row = dict[str, Any]


def needs_room(spec: str) -> bool:
    return spec.startswith(tuple(WITH_ROOM))


def failed(spec: str, metrics: Iterable[str], error: Exception) -> Row:
    keys = ["time", *(name + ending for name in metrics for ending in ("", "_gain"))]
    return {"method": spec, **dict.fromkeys(keys, math.nan), "error": Message.of(error)}


def room_of(batch: Batch) -> Room | None:
    if "recorded" in batch:
        return Room.from_sweep(batch["recorded"][0], batch["played"][0], batch["rate"])
    if "response" in batch:
        return Room.from_response(batch["response"][0], batch["rate"])
    return batch.get("room")


def score_item(
    batch: Batch, methods: dict[str, Method], metrics: dict[str, Metric]
) -> Iterator[Row]:
    heard, rate = batch["input"][0], batch["rate"]
    room = room_of(batch) if any(map(needs_room, methods)) else None
    target = batch["target"][0] if "target" in batch else None
    signals = Signals(target, heard, heard, rate, batch.get("text"))
    before = {name: metric(signals) for name, metric in metrics.items()}
    for spec, method in methods.items():
        started = time.perf_counter()
        try:
            estimate = method(heard, rate, room)
        except InputError as error:
            if "room" not in batch:  # Scenes are all alike, but one file may be the odd one out.
                raise
            yield failed(spec, metrics, error)
            continue
        seconds, reasons = time.perf_counter() - started, []
        row: Row = {"method": spec, "time": seconds * rate / heard.shape[-1]}
        for name, metric in metrics.items():
            first = before[name]
            value, reason, weight = (
                first if estimate is heard else metric(signals._replace(estimate=estimate))
            )
            row |= {name: value, f"{name}_gain": value - first.value}
            if weight is not None:
                row[f"{name}_weight"] = weight
            if reason or first.reason:
                reasons.append(f"{name}: {reason}" if reason else f"{name}_gain: {first.reason}")
        yield row | {"reasons": " | ".join(reasons)}


def score(
    items: Items, index: int, methods: dict[str, Method], metrics: dict[str, Metric]
) -> list[Row]:
    """A file that fails costs no other its turn."""
    label = items.label(index)
    try:
        rows = list(score_item(items[index], methods, metrics))
    except (InputError, OSError) as error:
        if not isinstance(items, Recordings):
            raise
        rows = [failed(spec, metrics, error) for spec in methods]
    for problem in {row["error"] for row in rows if "error" in row}:
        named = problem if label["file"] in problem.path else problem.about(label["file"])
        warn(named.about("not scored"))
    return [{"item": index} | label | row for row in rows]


def with_differences(rows: list[Row], metrics: Iterable[str], baseline: str) -> list[Row]:
    """Items differ more than methods do, so each score is held against that of the same item."""
    base = {row["item"]: row for row in rows if row["method"] == baseline}
    return [
        row | {f"{name}_difference": row[name] - base[row["item"]][name] for name in metrics}
        for row in rows
    ]


def interval(values: Sequence[float], weights: Sequence[float] | None = None) -> dict[str, float]:
    """The mean of the finite values, half the width of its 95 % interval, and the two counts.

    With `weights`, such as each item's number of words, the mean is a ratio of two sums, and the
    interval is that of a ratio estimator. Equal weights give Student's.
    """
    finite = np.isfinite(np.asarray(values, float))
    found, count = np.asarray(values, float)[finite], int(finite.sum())
    shares = np.ones(count) if weights is None else np.asarray(weights, float)[finite]
    mean = half = math.nan
    if count:
        mean = float(np.average(found, weights=shares))
    if count > 1:
        half = float(
            stats.t.ppf(0.975, count - 1) * stats.sem((found - mean) * shares / shares.mean())
        )
    return {"mean": mean, "ci95": half, "n": count, "missing": len(values) - count}


def summarise(rows: list[Row], metrics: Iterable[str]) -> Row:
    """The mean and the interval of each column of one method's rows."""
    summary = {"time": interval([row["time"] for row in rows])}
    for name in metrics:
        weights = [row.get(f"{name}_weight", 1) for row in rows]
        for key in filter(rows[0].__contains__, (name, f"{name}_gain", f"{name}_difference")):
            summary[key] = interval([row[key] for row in rows], weights)
    return summary


def listed(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else list(dict.fromkeys(map(str, value or ())))


def choose_methods(
    config: DictConfig, recordings: Recordings | None, device: torch.device
) -> dict[str, Method]:
    specs, roomless = listed(config.methods), bool(recordings and recordings.room is None)
    if config.methods is None:
        specs = ["unprocessed", *([] if roomless else WITH_ROOM), "mar", "neural", "blind"]
    if (baseline := config.get("baseline")) is not None and baseline not in specs:
        specs = [str(baseline), *specs]
    if roomless and (wanting := list(filter(needs_room, specs))):
        cause = f"{wanting[0]} needs the room"
        raise InputError(Message("needs_profile", cause, "give room=FILE, a saved profile"))
    if config.get("room") and not (recordings and any(map(needs_room, specs))):
        cause = "room is for calibrated methods on your own recordings"
        raise InputError(Message("unused", cause, "leave it out"))
    return {spec: make_method(spec, listed(config.get("trust")), device) for spec in specs}


def warn_of_training_settings(augmented: bool) -> None:
    """The data configs hold these for `train`, so only the command shows if they were asked for."""
    given = HydraConfig.get().overrides.task if HydraConfig.initialized() else []
    settings = dict(each.lstrip("+").partition("=")[::2] for each in given)
    unused = {"data.batch_size": "1"} | ({} if augmented else {"data.augment": "false"})
    for key, in_effect in unused.items():
        if settings.get(key, in_effect).lower() != in_effect:
            warn(Message("unused", f"{key} is for training", "leave it out"))


@torch.no_grad()
def evaluate(config: DictConfig, device: str = "cpu") -> Row:
    """Each item's scores, and their summary per method. `time` is seconds per second of audio."""
    if config.split not in ("all", "train", "validation"):
        cause = f"split is {config.split}"
        raise InputError(Message("bad_setting", cause, "give all, train or validation"))
    recordings = Recordings.of(config) if is_own(config.data) else None
    metrics = choose_metrics(config.metrics, with_target=recordings is None or recordings.paired)
    methods = choose_methods(config, recordings, choose_device(device))
    readers = [name for name, metric in metrics.items() if metric.reads_text]
    if readers and recordings and not (recordings.paired or recordings.has_text):
        remedy = "give a manifest with text, or use data=paired"
        raise InputError(
            Message("needs_dry", f"{readers[0]} needs transcripts or dry versions", remedy)
        )
    items = recordings or make_scenes(config, bool(readers))
    if not isinstance(items.count, int) or items.count < 1 or not methods:
        cause = "there is nothing to evaluate"
        raise InputError(Message("bad_setting", cause, "give at least one scene and one method"))
    warn_of_training_settings(augmented=not recordings and config.split == "train")
    folder = claim_folder(config)
    indices = tqdm(range(items.count), unit="file" if recordings else "scene", disable=None)
    rows = [row for index in indices for row in score(items, index, methods, metrics)]
    if baseline := config.get("baseline"):
        rows = with_differences(rows, metrics, baseline)
    summary = {
        spec: summarise([row for row in rows if row["method"] == spec], metrics) for spec in methods
    }
    if missing := sum(row[name]["missing"] for row in summary.values() for name in metrics):
        cause = f"{missing} of {len(rows) * len(metrics)} scores are missing"
        warn(Message("scores_missing", cause, f"{folder / 'items.csv'} says why"))
    return {"run_dir": folder, "items": rows, "methods": summary, "baseline": baseline}
