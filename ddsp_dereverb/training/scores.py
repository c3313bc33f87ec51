"""The metrics that `evaluate` can take: by name, as `wer[:MODEL][@LANGUAGE]`, or by `_target_`."""

import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor, nn

from ddsp_dereverb.errors import InputError, Message, require, warn
from ddsp_dereverb.metrics import intrusive, modulation, opinion, perceptual, timbre
from ddsp_dereverb.metrics.recognition import USUAL_MODEL
from ddsp_dereverb.metrics.word_errors import WordErrorRate
from ddsp_dereverb.training.targets import as_plain, build

USUAL = ("pesq", "stoi", "estoi", "si_sdr", "treble_distance", "colouring")
# The other columns of `items.csv`, and the endings of those that each metric brings.
TAKEN = ("item", "file", "id", "method", "time", "reasons", "error")
ENDINGS = ("_gain", "_difference", "_weight")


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
        value, *weight = map(float, found if isinstance(found, tuple) else [found])
        if not math.isfinite(value) or not all(0 < each < math.inf for each in weight):
            return Score(math.nan, "it is undefined for this audio")
        return Score(value, "", *weight)


def treble_distance(x: Signals) -> Tensor:
    if x.rate <= 8000:
        raise InputError(Message("bad_rate", "there is nothing above 4 kHz at this rate"))
    return intrusive.spectral_distance(x.target, x.estimate, x.rate, 4000).mean()


def sir_and_sar(x: Signals) -> tuple[Tensor, Tensor]:
    rest = x.heard - x.target
    return intrusive.si_sir_sar(x.target.flatten(), rest.flatten(), x.estimate.flatten())


METRICS = {
    "pesq": Metric(lambda x: perceptual.pesq_score(x.target[0], x.estimate[0], x.rate)),
    "stoi": Metric(lambda x: perceptual.stoi_score(x.target[0], x.estimate[0], x.rate)),
    "estoi": Metric(
        lambda x: perceptual.stoi_score(x.target[0], x.estimate[0], x.rate, extended=True)
    ),
    "si_sdr": Metric(lambda x: intrusive.si_sdr(x.target.flatten(), x.estimate.flatten())),
    "si_sir": Metric(lambda x: sir_and_sar(x)[0]),
    "si_sar": Metric(lambda x: sir_and_sar(x)[1]),
    "treble_distance": Metric(treble_distance),
    "colouring": Metric(lambda x: timbre.colouring(x.target, x.estimate, x.rate)),
    "srmr": Metric(lambda x: modulation.srmr(x.estimate[0], x.rate), needs_target=False),
    "mos": Metric(lambda x: opinion.predicted_opinion(x.estimate[0], x.rate), needs_target=False),
}


def plugged_in(name: str, own: Any) -> Metric:
    """It is called as a loss is, and gets `heard` and `text` too if it has such arguments."""
    remedy = "it must take (estimate, target, rate) and give one number"
    try:
        taken = inspect.signature(own.eval().forward if isinstance(own, nn.Module) else own)
        wanted = taken.parameters.keys() & {"heard", "text"}
        taken.bind(None, None, None, **dict.fromkeys(wanted))
    except (TypeError, ValueError) as error:
        cause = f"{name} is no metric ({error})"
        raise InputError(Message("not_a_metric", cause, remedy)) from error

    def on_signals(x: Signals) -> Any:
        extras = {"heard": x.heard[None].clone(), "text": x.text}
        # Copies, since the next metric hears the same tensors.
        target = None if x.target is None else x.target[None].clone()
        found = own(
            x.estimate[None].clone(), target, x.rate, **{key: extras[key] for key in wanted}
        )
        try:
            value, weight = found if isinstance(found, tuple) else (found, None)
            return float(value) if weight is None else (float(value), float(weight))
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(Message("not_a_metric", "it gave no number", remedy)) from error

    return Metric(on_signals, getattr(own, "needs_target", True), "text" in wanted)


def named(name: str) -> Metric:
    if words := re.fullmatch(r"wer(?::(.+?))?(?:@([a-z]+))?", name):
        return plugged_in(name, WordErrorRate(words[1] or USUAL_MODEL, words[2]))
    if name not in METRICS:
        remedy = f"choose from {', '.join(METRICS)}, wer[:MODEL] and {{NAME:{{_target_:CLASS}}}}"
        raise InputError(Message("bad_setting", f"there is no metric {name!r}", remedy))
    if name == "mos":
        require("distillmos", "opinion")
    return METRICS[name]


def built(name: str, node: Any) -> Metric:
    if not name.isidentifier() or name in TAKEN or name.endswith(ENDINGS):
        cause = f"{name!r} cannot name a metric"
        raise InputError(Message("bad_setting", cause, "give a word that names no other column"))
    return plugged_in(name, build(node))


def make_metrics(entries: Any) -> dict[str, Metric]:
    """Each entry is a name, `{NAME: {_target_: ...}}`, or such a node, which its class names."""
    entries = as_plain(entries)
    metrics: dict[str, Metric] = {}
    for entry in entries if isinstance(entries, list) else [entries]:
        if isinstance(entry, dict) and "_target_" in entry:
            entry = {str(entry["_target_"]).rpartition(".")[2]: entry}
        for name, node in entry.items() if isinstance(entry, dict) else [(entry, None)]:
            if (name := str(name)) not in metrics:
                metrics[name] = named(name) if node is None else built(name, node)
            elif node is not None or metrics[name] is not METRICS.get(name):
                cause = f"two metrics are named {name}"
                raise InputError(Message("bad_setting", cause, "give {NAME:{_target_:CLASS}}"))
    return metrics


def choose_metrics(entries: Any, with_target: bool) -> dict[str, Metric]:
    """None is all that the data allows, but for the word error rate, which needs a download."""
    if entries is None:
        entries = [*USUAL * with_target, *["mos"] * opinion.is_installed(), "srmr"]
        if not opinion.is_installed():
            remedy = "in the project's folder, run: pip install '.[opinion]'"
            warn(Message("missing_extra", "mos is left out", remedy))
    metrics = make_metrics(entries)
    if not with_target and (others := [name for name in metrics if metrics[name].needs_target]):
        cause = f"{others[0]} needs dry versions"
        raise InputError(Message("needs_dry", cause, "use data=paired, or metrics=[mos,srmr]"))
    return metrics
