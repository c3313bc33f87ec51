"""What `evaluate` compares and by what: methods and metrics, from their names in a config."""

import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from ddsp_dereverb import metrics as scores
from ddsp_dereverb.dereverb.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.dsp.stft import STFT
from ddsp_dereverb.errors import InputError, bad_setting, require, warn
from ddsp_dereverb.from_files import build_separator
from ddsp_dereverb.io.saved import Trust, load_weights
from ddsp_dereverb.limits import HIGHEST_RATE, LOWEST_RATE, RATES
from ddsp_dereverb.methods import METHODS
from ddsp_dereverb.metrics.recognition import USUAL_MODEL, WordErrorRate
from ddsp_dereverb.pretrained import Dereverb
from ddsp_dereverb.resources import weights_path
from ddsp_dereverb.training.settings import as_names
from ddsp_dereverb.training.targets import as_plain, build

Method = Callable[[Tensor, int, Room | None], Tensor]
Methods = dict[str, Method]
# The default has a name for each of its two cases.
OTHERS = {name: row.room for name, row in METHODS.items() if name != "auto"}
WITH_ROOM = {"calibrated": "auto"} | {name: name for name in OTHERS if OTHERS[name] != "unused"}
WITHOUT_ROOM = {"blind": "auto"} | {name: name for name in OTHERS if name not in WITH_ROOM}
NAMES = ("unprocessed", *WITH_ROOM, *WITHOUT_ROOM, "separate", "nara_wpe")
METRIC_FORM = "it must take (estimate, target, rate) and give one number"
USUAL = ("pesq", "stoi", "estoi", "si_sdr", "treble_distance", "colouring")
# The other columns of `items.csv`, and the endings of those that each metric brings.
TAKEN = ("item", "file", "id", "method", "time", "reasons", "error")
ENDINGS = ("_gain", "_difference", "_weight")


def nara_wpe(audio: Tensor, rate: int, taps: int = 40) -> Tensor:
    """The peer, with 32 ms frames, an 8 ms hop and 3 iterations."""
    wpe = require("nara_wpe.wpe", "dev").wpe_v8
    transform = STFT(0.032, 0.008)
    by_bin = transform(audio, rate).transpose(0, 1).numpy()
    dry = torch.from_numpy(np.asarray(wpe(by_bin, taps=taps, delay=3, iterations=3)))
    return transform.inverse(dry.transpose(0, 1), rate, audio.shape[-1]).to(audio.dtype)


def dereverberator(name: str, weights: str, trust: Trust, device: torch.device) -> Method:
    if weights == "untuned":
        tuned: Any = DecayedDeconvolution("cepstral" if name == "cepstral" else "complex")
    else:
        tuned = load_weights(weights_path(weights), trust) if weights else None
    if name in WITHOUT_ROOM:
        model = Dereverb(None, WITHOUT_ROOM[name], tuned=tuned).to(device)
        return lambda audio, rate, room: model(audio.to(device), rate).cpu()

    def with_room(audio: Tensor, rate: int, room: Room | None) -> Tensor:
        if room is None:
            cause = f"{name} needs scenes with a sweep or a response"
            raise InputError("needs_sweep", cause, "use data=calibrated or own_room")
        model = Dereverb(room, WITH_ROOM[name], tuned=tuned).to(device)
        return model(audio.to(device), rate).cpu()

    return with_room


def make_method(spec: str, trust: Trust, device: torch.device) -> Method:
    """Of `METHOD[:WEIGHTS][@RATE]`. With a rate, the audio is resampled to it, and back.

    It runs on `device`, and takes and gives audio on the CPU.
    """
    if slower := re.fullmatch(r"(.+)@(\d+)", spec):
        inner, low = make_method(slower[1], trust, device), int(slower[2])
        if not LOWEST_RATE <= low <= HIGHEST_RATE:
            cause = f"{spec} names no usable rate"
            raise InputError("bad_rate", cause, f"give one from {RATES} after the @")
        return lambda audio, rate, room: fit_length(
            resample(inner(resample(audio, rate, low), low, room), low, rate), audio.shape[-1]
        )
    name, _, weights = spec.partition(":")
    if name not in NAMES:
        raise bad_setting(f"there is no method {name!r}", f"choose from {', '.join(NAMES)}")
    if weights and name in ("unprocessed", "nara_wpe"):
        raise InputError("wrong_weights", f"{name} takes no weights", f"leave out :{weights}")
    if name == "unprocessed":
        return lambda audio, rate, room: audio
    if name == "nara_wpe":
        return lambda audio, rate, room: nara_wpe(audio, rate)
    if name == "separate":
        separator = build_separator(weights or None).to(device)
        return lambda audio, rate, room: separator(audio.to(device), rate)[0].cpu()
    return dereverberator(name, weights, trust, device)


def needs_room(spec: str) -> bool:
    return spec.startswith(tuple(WITH_ROOM))


def choose_methods(config: DictConfig, own: bool, has_room: bool, device: torch.device) -> Methods:
    """Scenes bring their rooms, but the user's `own` files may have none."""
    specs, roomless = as_names(config.methods), own and not has_room
    if config.methods is None:
        specs = ["unprocessed", *([] if roomless else WITH_ROOM), "mar", "neural", "blind"]
    if (baseline := config.get("baseline")) is not None and baseline not in specs:
        specs = [str(baseline), *specs]
    if (wanting := list(filter(needs_room, specs))) and roomless:
        cause = f"{wanting[0]} needs the room"
        raise InputError("needs_profile", cause, "give room=FILE, a saved profile")
    if config.get("room") and not (own and wanting):
        cause = "room is for calibrated methods on your own recordings"
        raise InputError("unused", cause, "leave it out")
    return {spec: make_method(spec, as_names(config.get("trust")), device) for spec in specs}


class Signals(NamedTuple):
    """`(channel, time)` audio, and the words in it if they are known."""

    target: Any
    estimate: Tensor
    heard: Tensor
    rate: int
    text: str | None = None


class Score(NamedTuple):
    """A value, or NaN and the reason. With a `weight`, it counts that much in a mean."""

    value: float
    reason: str = ""
    weight: float | None = None


@dataclass
class Metric:
    """`measure` gives a number, or a number and its weight."""

    measure: Callable[[Signals], Any]
    needs_target: bool = True
    reads_text: bool = False

    def __call__(self, signals: Signals) -> Score:
        if self.needs_target and (signals.target is None or not signals.target.any()):
            return Score(math.nan, "the dry version is silent")
        try:
            found = self.measure(signals)
        except InputError as error:
            return Score(math.nan, str(error))
        try:
            value, weight = found if isinstance(found, tuple) else (found, None)
            value, weight = float(value), None if weight is None else float(weight)
        except (RuntimeError, TypeError, ValueError):
            return Score(math.nan, f"it gave no number; {METRIC_FORM}")
        if not math.isfinite(value) or not (weight is None or 0 < weight < math.inf):
            return Score(math.nan, "it is undefined for this audio")
        return Score(value, "", weight)


def treble_distance(x: Signals) -> Tensor:
    if x.rate <= 8000:
        raise InputError("bad_rate", "there is nothing above 4 kHz at this rate")
    return scores.spectral_distance(x.target, x.estimate, x.rate, 4000).mean()


def sir_and_sar(x: Signals) -> tuple[Tensor, Tensor]:
    rest = x.heard - x.target
    return scores.si_sir_sar(x.target.flatten(), rest.flatten(), x.estimate.flatten())


Metrics = dict[str, Metric]
METRICS = {
    "pesq": Metric(lambda x: scores.pesq_score(x.target[0], x.estimate[0], x.rate)),
    "stoi": Metric(lambda x: scores.stoi_score(x.target[0], x.estimate[0], x.rate)),
    "estoi": Metric(lambda x: scores.stoi_score(x.target[0], x.estimate[0], x.rate, extended=True)),
    "si_sdr": Metric(lambda x: scores.si_sdr(x.target.flatten(), x.estimate.flatten())),
    "si_sir": Metric(lambda x: sir_and_sar(x)[0]),
    "si_sar": Metric(lambda x: sir_and_sar(x)[1]),
    "treble_distance": Metric(treble_distance),
    "colouring": Metric(lambda x: scores.colouring(x.target, x.estimate, x.rate)),
    "srmr": Metric(lambda x: scores.srmr(x.estimate[0], x.rate), needs_target=False),
    "mos": Metric(lambda x: scores.predicted_opinion(x.estimate[0], x.rate), needs_target=False),
}


def plugged_in(name: str, own: Any) -> Metric:
    """It is called as a loss is, and gets `heard` and `text` too if it has such arguments."""
    try:
        taken = inspect.signature(own.eval().forward if isinstance(own, nn.Module) else own)
        wanted = taken.parameters.keys() & {"heard", "text"}
        taken.bind(None, None, None, **dict.fromkeys(wanted))
    except (TypeError, ValueError) as error:
        raise InputError("not_a_metric", f"{name} is no metric ({error})", METRIC_FORM) from error

    def on_signals(x: Signals) -> Any:
        # Copies, since the next metric hears the same tensors.
        estimate, heard = x.estimate[None].clone(), x.heard[None].clone()
        target = None if x.target is None else x.target[None].clone()
        extras = {"heard": heard, "text": x.text}
        return own(estimate, target, x.rate, **{key: extras[key] for key in wanted})

    return Metric(on_signals, getattr(own, "needs_target", True), "text" in wanted)


def make_metric(name: str, node: Any) -> Metric:
    """From the `node` that holds its `_target_`, or else by name, such as `wer:MODEL@LANGUAGE`."""
    if node is not None:
        if not name.isidentifier() or name in TAKEN or name.endswith(ENDINGS):
            remedy = "give a word that names no other column"
            raise bad_setting(f"{name!r} cannot name a metric", remedy)
        return plugged_in(name, build(node))
    if words := re.fullmatch(r"wer(?::(.+?))?(?:@([a-z]+))?", name):
        return plugged_in(name, WordErrorRate(words[1] or USUAL_MODEL, words[2]))
    if name not in METRICS:
        remedy = f"choose from {', '.join(METRICS)}, wer[:MODEL] and {{NAME:{{_target_:CLASS}}}}"
        raise bad_setting(f"there is no metric {name!r}", remedy)
    if name == "mos":
        require("distillmos", "opinion")
    return METRICS[name]


def choose_metrics(entries: Any, with_target: bool) -> Metrics:
    """Each entry is a name, `{NAME: {_target_: ...}}`, or such a node, which its class names.

    None is all that the data allows, but for the word error rate, which needs a download.
    """
    entries, metrics = as_plain(entries), Metrics()
    if entries is None:
        entries = [*USUAL * with_target, *["mos"] * bool(find_spec("distillmos")), "srmr"]
        if "mos" not in entries:
            remedy = "in the project's folder, run: pip install '.[opinion]'"
            warn("missing_extra", "mos is left out", remedy)
    for entry in entries if isinstance(entries, list) else [entries]:
        if isinstance(entry, dict) and "_target_" in entry:
            entry = {str(entry["_target_"]).rpartition(".")[2]: entry}
        for name, node in entry.items() if isinstance(entry, dict) else [(entry, None)]:
            metric = make_metric(name := str(name), node)
            if metrics.setdefault(name, metric) is not metric:
                raise bad_setting(f"two metrics are named {name}", "give {NAME:{_target_:CLASS}}")
            if metric.needs_target and not with_target:
                remedy = "use data=paired, or metrics=[mos,srmr]"
                raise InputError("needs_dry", f"{name} needs dry versions", remedy)
    return metrics
