"""Scoring any list of methods on the same seeded scenes, or on a user's own recordings."""

import math
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from tqdm import tqdm

from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.errors import AudioWarning, InputError, Message
from ddsp_dereverb.metrics.intervals import interval
from ddsp_dereverb.training.comparison import Row, summarise, with_differences
from ddsp_dereverb.training.data import Batch, Batches, make_batches
from ddsp_dereverb.training.methods import WITH_ROOM, Method, make_method
from ddsp_dereverb.training.recordings import Recordings, is_own
from ddsp_dereverb.training.run_folder import claim_folder
from ddsp_dereverb.training.scores import Metric, Signals, choose_metrics, make_metrics, measure
from ddsp_dereverb.training.utterances import Utterances

__all__ = ["evaluate", "interval", "measure", "score_item"]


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
    batch: Batch, methods: dict[str, Method], metrics: dict[str, Metric] | list[str]
) -> Iterator[Row]:
    metrics = metrics if isinstance(metrics, dict) else make_metrics(metrics)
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
        row: Row = {
            "method": spec,
            "time": (time.perf_counter() - started) * rate / heard.shape[-1],
        }
        reasons = []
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


def score_scene(batch: Batch, methods: dict[str, Method], metrics: dict[str, Metric]) -> list[Row]:
    label = {"file": batch["file"]} if "file" in batch else {}
    return [label | row for row in score_item(batch, methods, metrics)]


def score_file(
    recordings: Recordings, index: int, methods: dict[str, Method], metrics: dict[str, Metric]
) -> list[Row]:
    """A file that fails costs no other its turn."""
    label = recordings.label(index)
    try:
        rows = list(score_item(recordings[index], methods, metrics))
    except (InputError, OSError) as error:
        rows = [failed(spec, metrics, error) for spec in methods]
    for problem in {row["error"] for row in rows if "error" in row}:
        named = problem if label["file"] in problem.path else problem.about(label["file"])
        warnings.warn(named.about("not scored"), AudioWarning, stacklevel=2)
    return [label | row for row in rows]


def listed(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else list(dict.fromkeys(map(str, value or ())))


def choose_methods(config: DictConfig, recordings: Recordings | None) -> dict[str, Method]:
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
    return {spec: make_method(spec, listed(config.get("trust"))) for spec in specs}


def warn_of_training_settings(augmented: bool) -> None:
    """The data configs hold these for `train`, so only the command shows if they were asked for."""
    given = HydraConfig.get().overrides.task if HydraConfig.initialized() else []
    settings = dict(each.lstrip("+").partition("=")[::2] for each in given)
    unused = {"data.batch_size": "1"} | ({} if augmented else {"data.augment": "false"})
    for key, in_effect in unused.items():
        if settings.get(key, in_effect).lower() != in_effect:
            message = Message("unused", f"{key} is for training", "leave it out")
            warnings.warn(message, AudioWarning, stacklevel=2)


def make_scenes(config: DictConfig, count: int, reads_text: bool) -> Batches | Utterances:
    if config.data.seconds is None:
        return Utterances(config.data, config.split, config.seed)
    batches = make_batches(config.data, config.split, config.seed, count)
    if reads_text and any(piece.text for piece in batches.sources.speech.pieces):
        cause = "scenes hold excerpts, so the manifest's transcripts are not used"
        message = Message("unused", cause, "give data.seconds=null for whole utterances")
        warnings.warn(message, AudioWarning, stacklevel=2)
    return replace(batches, size=1)


@torch.no_grad()
def evaluate(config: DictConfig) -> Row:
    """Each item's scores, and their summary per method. `time` is seconds per second of audio."""
    if config.split not in ("all", "train", "validation"):
        cause = f"split is {config.split}"
        raise InputError(Message("bad_setting", cause, "give all, train or validation"))
    recordings = Recordings.of(config) if is_own(config.data) else None
    metrics = choose_metrics(config.metrics, with_target=recordings is None or recordings.paired)
    methods = choose_methods(config, recordings)
    readers = [name for name, metric in metrics.items() if metric.reads_text]
    if readers and recordings and not (recordings.paired or recordings.has_text):
        cause = f"{readers[0]} needs transcripts or dry versions"
        raise InputError(
            Message("needs_dry", cause, "give a manifest with text, or use data=paired")
        )
    count = len(recordings.files) if recordings else config.scenes
    if not recordings:
        scenes = make_scenes(config, count, bool(readers))
        count = len(scenes.pieces) if isinstance(scenes, Utterances) and count is None else count
    if not isinstance(count, int) or count < 1 or not methods:
        cause = "there is nothing to evaluate"
        raise InputError(Message("bad_setting", cause, "give at least one scene and one method"))
    warn_of_training_settings(augmented=not recordings and config.split == "train")
    folder = claim_folder(config)
    rows = [
        {"item": item} | row
        for item in tqdm(range(count), unit="file" if recordings else "scene", disable=None)
        for row in (
            score_file(recordings, item, methods, metrics)
            if recordings
            else score_scene(scenes[item], methods, metrics)
        )
    ]
    if baseline := config.get("baseline"):
        rows = with_differences(rows, metrics, baseline)
    summary = {
        spec: summarise([row for row in rows if row["method"] == spec], metrics) for spec in methods
    }
    if missing := sum(row[name]["missing"] for row in summary.values() for name in metrics):
        cause = f"{missing} of {len(rows) * len(metrics)} scores are missing"
        message = Message("scores_missing", cause, f"{folder / 'items.csv'} says why")
        warnings.warn(message, AudioWarning, stacklevel=2)
    return {"run_dir": folder, "items": rows, "methods": summary, "baseline": baseline}
