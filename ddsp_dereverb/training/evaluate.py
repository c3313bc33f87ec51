"""Scoring any list of methods on the same seeded scenes, or on a user's own recordings."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from scipy import stats
from torch import Tensor
from tqdm import tqdm

from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.errors import AudioWarning, InputError, Message, require
from ddsp_dereverb.metrics import intrusive, modulation, opinion, perceptual, timbre
from ddsp_dereverb.training.data import Batch, make_batches
from ddsp_dereverb.training.methods import WITH_ROOM, Method, make_method
from ddsp_dereverb.training.recordings import Recordings, is_own
from ddsp_dereverb.training.run_folder import claim_folder

Row = dict[str, Any]


def treble_distance(target: Tensor, estimate: Tensor, _: Tensor, rate: int) -> Tensor:
    if rate <= 8000:
        raise InputError(Message("bad_rate", "there is nothing above 4 kHz at this rate"))
    return intrusive.spectral_distance(target, estimate, rate, 4000).mean()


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
    "treble_distance": treble_distance,
    "colouring": lambda t, e, _, rate: timbre.colouring(t, e, rate),
    "srmr": lambda t, e, _, rate: modulation.srmr(e[0], rate),
    "mos": lambda t, e, _, rate: opinion.predicted_opinion(e[0], rate),
}
WITHOUT_REFERENCE = ("srmr", "mos")


def explained(name: str, target: Tensor | None, *signals: Any) -> tuple[float, str]:
    """A score, or NaN and the reason."""
    try:
        if name not in WITHOUT_REFERENCE and (target is None or not target.any()):
            raise InputError(Message("silent", "the dry version is silent"))
        value = float(METRICS[name](target, *signals))  # type: ignore[arg-type]
    except InputError as error:
        return math.nan, str(error)
    return (value, "") if math.isfinite(value) else (math.nan, "it is undefined for this audio")


def measure(name: str, *signals: Any) -> float:
    return explained(name, *signals)[0]


def needs_room(spec: str) -> bool:
    return spec.startswith(tuple(WITH_ROOM))


def failed(spec: str, metrics: list[str], error: Exception) -> Row:
    keys = ["time", *(name + ending for name in metrics for ending in ("", "_gain"))]
    return {"method": spec, **dict.fromkeys(keys, math.nan), "error": Message.of(error)}


def score_item(batch: Batch, methods: dict[str, Method], metrics: list[str]) -> Iterator[Row]:
    heard, rate, room = batch["input"][0], batch["rate"], batch.get("room")
    target = batch["target"][0] if "target" in batch else None
    if "recorded" in batch and any(map(needs_room, methods)):
        room = Room.from_sweep(batch["recorded"][0], batch["played"][0], rate)
    before = {name: explained(name, target, heard, heard, rate) for name in metrics}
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
        for name in metrics:
            value, reason = (
                before[name]
                if estimate is heard
                else explained(name, target, estimate, heard, rate)
            )
            row |= {name: value, f"{name}_gain": value - before[name][0]}
            if reason or before[name][1]:
                reasons.append(f"{name}: {reason}" if reason else f"{name}_gain: {before[name][1]}")
        yield row | {"reasons": " | ".join(reasons)}


def score_file(
    recordings: Recordings, index: int, methods: dict[str, Method], metrics: list[str]
) -> list[Row]:
    """A file that fails costs no other its turn."""
    path = str(recordings.files[index])
    try:
        rows = list(score_item(recordings[index], methods, metrics))
    except (InputError, OSError) as error:
        rows = [failed(spec, metrics, error) for spec in methods]
    for problem in {row["error"] for row in rows if "error" in row}:
        named = problem if problem.path == path else problem.about(path)
        warnings.warn(named.about("not scored"), AudioWarning, stacklevel=2)
    return [{"file": path} | row for row in rows]


def interval(values: list[float]) -> dict[str, float]:
    """The mean of the finite values, half the width of its 95 % interval, and the two counts."""
    finite = [value for value in values if math.isfinite(value)]
    count = len(finite)
    half = stats.t.ppf(0.975, count - 1) * stats.sem(finite) if count > 1 else math.nan
    mean = sum(finite) / count if count else math.nan
    return {"mean": mean, "ci95": float(half), "n": count, "missing": len(values) - count}


def listed(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else list(dict.fromkeys(map(str, value or ())))


def choose_metrics(config: DictConfig, with_reference: bool) -> list[str]:
    metrics = listed(config.metrics)
    if config.metrics is None:
        usual = ["pesq", "stoi", "estoi", "si_sdr", "treble_distance", "colouring"]
        metrics = usual * with_reference
        metrics += ["mos"] * opinion.is_installed() + ["srmr"]
        if not opinion.is_installed():
            remedy = "in the project's folder, run: pip install '.[opinion]'"
            message = Message("missing_extra", "mos is left out", remedy)
            warnings.warn(message, AudioWarning, stacklevel=2)
    if unknown := set(metrics) - set(METRICS):
        cause = f"there is no metric {min(unknown)!r}"
        raise InputError(Message("bad_setting", cause, f"choose from {', '.join(METRICS)}"))
    if not with_reference and (others := [x for x in metrics if x not in WITHOUT_REFERENCE]):
        cause = f"{others[0]} needs dry versions"
        raise InputError(Message("needs_dry", cause, "use data=paired, or metrics=[mos,srmr]"))
    if "mos" in metrics:
        require("distillmos", "opinion")
    return metrics


def choose_methods(config: DictConfig, recordings: Recordings | None) -> dict[str, Method]:
    specs, roomless = listed(config.methods), bool(recordings and recordings.room is None)
    if config.methods is None:
        specs = ["unprocessed", *([] if roomless else WITH_ROOM), "mar", "neural", "blind"]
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


@torch.no_grad()
def evaluate(config: DictConfig) -> Row:
    """Each item's scores, and their summary per method. `time` is seconds per second of audio."""
    if config.split not in ("all", "train", "validation"):
        cause = f"split is {config.split}"
        raise InputError(Message("bad_setting", cause, "give all, train or validation"))
    recordings = Recordings.of(config) if is_own(config.data) else None
    metrics = choose_metrics(config, with_reference=recordings is None or recordings.paired)
    methods = choose_methods(config, recordings)
    count = len(recordings.files) if recordings else config.scenes
    if not isinstance(count, int) or count < 1 or not methods:
        cause = "there is nothing to evaluate"
        raise InputError(Message("bad_setting", cause, "give at least one scene and one method"))
    warn_of_training_settings(augmented=not recordings and config.split == "train")
    if not recordings:
        batches = make_batches(config.data, config.split, config.seed, count)
        batches.size = 1
    folder = claim_folder(config)
    rows = [
        {"item": item} | row
        for item in tqdm(range(count), unit="file" if recordings else "scene", disable=None)
        for row in (
            score_file(recordings, item, methods, metrics)
            if recordings
            else score_item(batches[item], methods, metrics)
        )
    ]
    columns = ["time", *(name + ending for name in metrics for ending in ("", "_gain"))]
    summary = {
        spec: {
            key: interval([row[key] for row in rows if row["method"] == spec]) for key in columns
        }
        for spec in methods
    }
    if missing := sum(row[name]["missing"] for row in summary.values() for name in metrics):
        cause = f"{missing} of {len(rows) * len(metrics)} scores are missing"
        message = Message("scores_missing", cause, f"{folder / 'items.csv'} says why")
        warnings.warn(message, AudioWarning, stacklevel=2)
    return {"run_dir": folder, "items": rows, "methods": summary}
