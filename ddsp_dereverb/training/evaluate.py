"""Scoring any list of methods on the same seeded scenes, or on a user's own recordings."""

import itertools
import math
import random
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from scipy import stats
from torch import Tensor
from tqdm import tqdm

from ddsp_dereverb.batches.devices import choose_device
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.errors import InputError, Message, bad_setting, warn
from ddsp_dereverb.from_files import calibrate_file
from ddsp_dereverb.io.audio import read_audio
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.manifests import Entry, read_entry
from ddsp_dereverb.io.saved import load_room
from ddsp_dereverb.limits import RATES
from ddsp_dereverb.metrics.intrusive import align
from ddsp_dereverb.training import contest
from ddsp_dereverb.training.config import given
from ddsp_dereverb.training.contest import Methods, Metrics, Signals
from ddsp_dereverb.training.corpus import Corpus, Piece, Source, load
from ddsp_dereverb.training.data import Batch, is_rate, make_batches, warn_unused
from ddsp_dereverb.training.jobs import claim_folder
from ddsp_dereverb.training.scenes import Calibrated, LabelledDecay, LiveTalker, MusicOrNot
from ddsp_dereverb.training.scenes.calibrated import Paired, dry_partner, reverberant_folders
from ddsp_dereverb.training.settings import as_names
from ddsp_dereverb.training.sources import Sources, at_level

# More than a scene's closing fade.
MARGIN_SECONDS = 0.05
# Settings that shape mixed scenes, and have no bearing on whole files.
FOR_SCENES = ("seconds", "takes", *Paired.unused)

Row = dict[str, Any]
# What names an item in `items.csv`, and what reads or mixes it.
Item = tuple[Row, Callable[[], Batch]]


def own_room(config: DictConfig) -> Room | None:
    scene = dict(config.data.get("scene") or {})
    scene.pop("_target_", None)
    if scene.get("measured") == 1:  # as `compare` asks, and as real recordings are
        del scene["measured"]
    recorded, played = scene.pop("recorded", None), scene.pop("played", None)
    if scene:
        cause = f"nothing reads the setting data.scene.{next(iter(scene))!s}"
        raise InputError("unused", cause, "remove it")
    if (recorded is None) != (played is None) or (recorded and config.get("room")):
        remedy = "give either room, or both data.scene.recorded and data.scene.played"
        raise bad_setting("the room is given twice, or only in part", remedy)
    if recorded:
        return calibrate_file(recorded, played)
    return load_room(config.room) if config.get("room") else None


def own_files(config: DictConfig, paired: bool) -> list[Source]:
    """The user's recordings, to be scored once and whole."""
    data, key = config.data, "pairs" if paired else "folder"
    if not data.get(key):
        raise InputError("needs_recordings", "no recordings were given", f"set data.{key}=DIR")
    if data.rate is not None and not is_rate(data.rate):
        cause = f"data.rate is {data.rate}"
        raise InputError("bad_rate", cause, f"give one rate from {RATES}, or null")
    unused = [f"data.{name}" for name in FOR_SCENES if data.get(name)]
    for name in unused + ["scenes"] * bool(config.scenes):
        warn_unused(f"{name} is not used, since every file is scored once and whole")
    if not paired and data.get("pairs"):
        warn_unused("data.pairs is not used beside data.folder", "use data=paired for dry versions")
    folders = reverberant_folders(data.pairs) if paired else as_names(data.folder)
    if config.split != "all":
        return [p.source for p in Corpus(folders, config.split, by_file=True).pieces if not p.start]
    lister = Corpus(by_file=True)
    files = list(dict.fromkeys(x for folder in folders for x in lister.sources(Path(folder))))
    names = {file.stem for file in files if isinstance(file, Path)}
    dry_folders = [Path(folder).with_name("dry") for folder in folders if paired]
    for path in find_audio(folder for folder in dry_folders if folder.exists()):
        if path.stem not in names:
            cause = "has no namesake in reverberant/, so it is not scored"
            warn(Message("no_namesake", cause, "add one, or move it away").about(path))
    return files


def recording(file: Source, paired: bool, wanted_rate: int | None, room: Room | None) -> Item:
    """With its dry version if `paired`, at `wanted_rate` or else at its own."""

    def read() -> Batch:
        heard, native = read_entry(file) if isinstance(file, Entry) else read_audio(file)
        rate = wanted_rate or native
        heard = resample(heard, native, rate)
        batch: Batch = {"input": heard[None], "rate": rate, "room": room}
        if isinstance(file, Entry):
            batch["text"] = file.text
        elif paired:
            dry = resample(*read_audio(dry_partner(file)), rate)
            dry = dry if len(dry) == len(heard) else dry[:1].expand(len(heard), -1)
            batch["target"] = align(heard, dry, rate)[None]
        return batch

    label = {"file": str(file.path), "id": file.id} if isinstance(file, Entry) else None
    return label or {"file": str(file)}, read


@dataclass(kw_only=True)
class OneUtterance(Sources):
    utterance: Piece

    def voice(self, seconds: float, rate: int, rng: random.Random) -> Tensor:
        return fit_length(at_level(load(self.utterance, rate)[:1], -26), round(seconds * rate))


def make_scenes(config: DictConfig, reads_text: bool) -> list[Item]:
    """With `data.seconds=null`, each holds one whole utterance, so that its transcript applies."""
    whole = config.data.seconds is None
    data = DictConfig({**config.data, "seconds": 1.0}) if whole else config.data
    batches = replace(make_batches(data, config.split, config.seed, 0), size=1)
    scene, pieces = batches.scene, batches.sources.speech.pieces[:]
    if isinstance(scene, LabelledDecay | MusicOrNot):
        cause = f"{type(scene).__name__} scenes have labels, and no dry sound to score against"
        raise InputError("needs_dry", cause, "use data=calibrated, everyday or programme")
    count = len(pieces) if whole and config.scenes is None else config.scenes
    numbers = range(count if isinstance(count, int) else 0)
    if not whole:
        if reads_text and any(piece.text for piece in pieces):
            cause = "scenes hold excerpts, so the manifest's transcripts are not used"
            warn_unused(cause, "give data.seconds=null for whole utterances")
        return [({}, partial(batches.__getitem__, number)) for number in numbers]
    if not (isinstance(scene, LiveTalker) or (isinstance(scene, Calibrated) and not scene.drums)):
        remedy = "set data.seconds, or use data=calibrated without drums, live_talker or own_room"
        raise bad_setting("these scenes cannot hold whole utterances", remedy)
    if not pieces:
        cause = "data.seconds=null takes whole utterances, and there are none"
        raise bad_setting(cause, "give data.speech")

    def around(piece: Piece, number: int) -> Batch:
        sources = OneUtterance(**vars(batches.sources), utterance=piece)
        seconds = piece.seconds + MARGIN_SECONDS + scene.ring_out
        return replace(batches, sources=sources, seconds=seconds)[number] | {"text": piece.text}

    random.Random(config.seed).shuffle(pieces)
    chosen = zip(itertools.cycle(pieces), numbers)
    return [({"file": str(piece.path)}, partial(around, piece, n)) for piece, n in chosen]


def failed(spec: str, metrics: Iterable[str], error: Exception) -> Row:
    keys = ["time", *(name + ending for name in metrics for ending in ("", "_gain"))]
    return {"method": spec, **dict.fromkeys(keys, math.nan), "error": Message.of(error)}


def room_of(batch: Batch) -> Room | None:
    if "recorded" in batch:
        return Room.from_sweep(batch["recorded"][0], batch["played"][0], batch["rate"])
    if "response" in batch:
        return Room.from_response(batch["response"][0], batch["rate"])
    return batch.get("room")


def score_item(batch: Batch, methods: Methods, metrics: Metrics) -> Iterator[Row]:
    heard, rate = batch["input"][0], batch["rate"]
    room = room_of(batch) if any(map(contest.needs_room, methods)) else None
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
        cleaned = signals._replace(estimate=estimate)
        for name, metric in metrics.items():
            first = before[name]
            value, reason, weight = first if estimate is heard else metric(cleaned)
            row |= {name: value, f"{name}_gain": value - first.value}
            if weight is not None:
                row[f"{name}_weight"] = weight
            if reason or first.reason:
                reasons.append(f"{name}: {reason}" if reason else f"{name}_gain: {first.reason}")
        yield row | {"reasons": " | ".join(reasons)}


def score(item: Item, methods: Methods, metrics: Metrics, own: bool) -> list[Row]:
    """Of the user's `own` files, one that fails costs no other its turn."""
    label, read = item
    try:
        rows = list(score_item(read(), methods, metrics))
    except (InputError, OSError) as error:
        if not own:
            raise
        rows = [failed(spec, metrics, error) for spec in methods]
    for problem in {row["error"] for row in rows if "error" in row}:
        named = problem if label["file"] in problem.path else problem.about(label["file"])
        warn(named.about("not scored"))
    return [label | row for row in rows]


def interval(values: Sequence[float], weights: Sequence[float] | None = None) -> dict[str, float]:
    """The mean of the finite values, half the width of its 95 % interval, and the two counts.

    With `weights`, such as each item's number of words, the mean is a ratio of two sums, and the
    interval is that of a ratio estimator. Equal weights give Student's.
    """
    finite = np.isfinite(np.asarray(values, float))
    found, count = np.asarray(values, float)[finite], int(finite.sum())
    shares = np.ones(count) if weights is None else np.asarray(weights, float)[finite]
    mean, half = float(np.average(found, weights=shares)) if count else math.nan, math.nan
    if count > 1:
        error = stats.sem((found - mean) * shares / shares.mean())
        half = float(stats.t.ppf(0.975, count - 1) * error)
    return {"mean": mean, "ci95": half, "n": count, "missing": len(values) - count}


def summarise(rows: list[Row], metrics: Iterable[str]) -> Row:
    """The mean and the interval of each column of one method's rows."""
    summary = {"time": interval([row["time"] for row in rows])}
    for name in metrics:
        weights = [row.get(f"{name}_weight", 1) for row in rows]
        for key in filter(rows[0].__contains__, (name, f"{name}_gain", f"{name}_difference")):
            summary[key] = interval([row[key] for row in rows], weights)
    return summary


def warn_of_training_settings(augmented: bool) -> None:
    """The data configs hold these for `train`, so only the command shows if they were asked for."""
    settings = given(HydraConfig.get().overrides.task if HydraConfig.initialized() else [])
    unused = {"data.batch_size": "1"} | ({} if augmented else {"data.augment": "false"})
    for key, in_effect in unused.items():
        if settings.get(key, in_effect).lower() != in_effect:
            warn_unused(f"{key} is for training")


@torch.no_grad()
def evaluate(config: DictConfig, device: str = "cpu") -> Row:
    """Each item's scores, and their summary per method. `time` is seconds per second of audio."""
    if config.split not in ("all", "train", "validation"):
        raise bad_setting(f"split is {config.split}", "give all, train or validation")
    paired = "folder" not in config.data
    own = not paired or str(config.data.scene.get("_target_")).endswith(".Paired")
    files, room = (own_files(config, paired), own_room(config)) if own else ([], None)
    metrics = contest.choose_metrics(config.metrics, with_target=paired)
    methods = contest.choose_methods(config, own, room is not None, choose_device(device))
    readers = [name for name, metric in metrics.items() if metric.reads_text]
    if readers and not paired and not any(isinstance(x, Entry) and x.text for x in files):
        cause = f"{readers[0]} needs transcripts or dry versions"
        raise InputError("needs_dry", cause, "give a manifest with text, or use data=paired")
    recordings = [recording(file, paired, config.data.rate, room) for file in files]
    items = recordings if own else make_scenes(config, bool(readers))
    if not items or not methods:
        raise bad_setting("there is nothing to evaluate", "give at least one scene and one method")
    warn_of_training_settings(augmented=not own and config.split == "train")
    folder, baseline, rows = claim_folder(config), config.get("baseline"), list[Row]()
    for index, item in enumerate(tqdm(items, unit="file" if own else "scene", disable=None)):
        scored = score(item, methods, metrics, own)
        # Items differ more than methods do, so each score is held against that of the same item.
        base = next((row for row in scored if row["method"] == baseline), None)
        for row in scored:
            differences = {f"{name}_difference": row[name] - base[name] for name in metrics if base}
            rows.append({"item": index} | row | differences)
    summary = {
        spec: summarise([row for row in rows if row["method"] == spec], metrics) for spec in methods
    }
    if missing := sum(row[name]["missing"] for row in summary.values() for name in metrics):
        cause = f"{missing} of {len(rows) * len(metrics)} scores are missing"
        warn("scores_missing", cause, f"{folder / 'items.csv'} says why")
    return {"run_dir": folder, "items": rows, "methods": summary, "baseline": baseline}
