"""Every method at its real block size on a device: its agreement with the CPU, and its cost."""

import functools
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ddsp_dereverb.batches import agreement
from ddsp_dereverb.batches.devices import empty_cache
from ddsp_dereverb.dereverb.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.blocks import longest_block
from ddsp_dereverb.errors import InputError, is_out_of_memory
from ddsp_dereverb.methods import NEED_A_ROOM, READY
from ddsp_dereverb.networks import DecayTimeNetwork, MaskNetwork
from ddsp_dereverb.pretrained import BlindT60, Dereverb, Separator, method_for

# What `t60` listens to at most.
T60_SECONDS = 120.0
# Gradients need far more memory, so they are compared on the start of one take.
GRADIENT_SECONDS = 3.0


@dataclass(frozen=True)
class Case:
    """`method` is one of `Dereverb`'s, "separate" or "t60"."""

    method: str
    channels: int = 1
    profile: bool = False

    def model(self, rate: int, weights: Any = None) -> Any:
        if self.method == "separate":
            return Separator(weights)
        if self.method == "t60":
            return BlindT60(network=weights)
        room = _room(self.channels, rate) if self.profile else None
        return Dereverb(room, self.method, tuned=weights)


@dataclass
class Trial:
    """`status` is "agrees", "differs", "fails" or "too large". `speed` is times real time."""

    case: Case
    seconds: float
    batch_size: int
    status: str = "fails"
    agreement_db: float | None = None
    gradient_db: float | None = None
    speed: float | None = None
    peak_mb: float | None = None
    error: str | None = None


CASES = (
    *(Case("auto", channels) for channels in (1, 2, 4)),
    *(Case("auto", channels, profile=True) for channels in (1, 2)),
    *(Case(name, 2, name in NEED_A_ROOM) for name in READY if name != "auto"),
    Case("separate", 2),
    Case("t60", 2),
)


@functools.lru_cache(2)
def _room(channels: int, rate: int) -> Room:
    return Room.from_response(agreement.made_up_response(channels, rate), rate)


def cases_for(weights: nn.Module | None, methods: Sequence[str] = ()) -> list[Case]:
    """Those of these methods. With `weights` and no method, the one that they would run in."""
    if weights is None:
        return [case for case in CASES if not methods or case.method in methods]
    if isinstance(weights, DecayTimeNetwork):
        home = "t60"
    elif isinstance(weights, MaskNetwork) and weights.target == "dialogue":
        home = "separate"
    else:
        home = method_for(weights, "auto", has_room=False)
    for method in set(methods) - {home}:
        if {method, home} & {"separate", "t60"}:
            cause = f"the {method} method cannot use these weights"
            raise InputError("wrong_weights", cause, f"use the {home} method")
    is_linear = isinstance(weights, DecayedDeconvolution)
    home = "cepstral" if is_linear and weights.response == "cepstral" else home
    cases = [case for case in (*CASES, Case("own", 2)) if case.method in (methods or [home])]
    return [case for case in cases if case.profile or not is_linear]


def reset_peak(device: torch.device) -> None:
    empty_cache(device)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)


def peak_mb(device: torch.device) -> float | None:
    """A GPU's since `reset_peak`. A CPU's is that of the whole process, if it is known."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    if device.type == "mps":  # it keeps whatever it has needed, until its cache is emptied
        return torch.mps.driver_allocated_memory() / 2**20
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def block_seconds(model: Any, channels: int, rate: int) -> float:
    if not hasattr(model, "block"):
        return T60_SECONDS
    return longest_block(channels, rate, model.block, model.context) / rate


def gradient_db(model: nn.Module, device: torch.device, take: Tensor, rate: int) -> float | None:
    """None if the result depends on no parameter."""
    start, places = take[..., : round(GRADIENT_SECONDS * rate)], (device, torch.device("cpu"))
    found, expected = (agreement.gradients_on(each, model, start, rate) for each in places)
    return agreement.agreement_db(found, expected) if expected.numel() else None


def trials(
    case: Case,
    device: torch.device,
    batch_sizes: Sequence[int],
    rate: int = 48_000,
    seconds: float | None = None,
    half: bool = False,
    weights: nn.Module | None = None,
) -> Iterator[Trial]:
    """One per batch size. Two takes alternate in a batch, so that a mix-up of items shows.

    The first also compares the gradients, in float32.
    """
    model = case.model(rate, weights).cpu().eval()
    seconds = seconds or block_seconds(model, case.channels, rate)
    response = agreement.made_up_response(case.channels, rate)
    seeds = range(min(max(batch_sizes), 2))
    takes = [agreement.made_up_take(response, seconds, rate, seed) for seed in seeds]
    expected = [agreement.result_on(torch.device("cpu"), model, take, rate) for take in takes]
    for index, size in enumerate(batch_sizes):
        trial = Trial(case, seconds, size)
        reset_peak(device)
        try:
            audio, wanted = (torch.cat((each * size)[:size]) for each in (takes, expected))
            model.to(device)
            if device.type != "cpu":  # the first call of a shape plans its FFTs and kernels
                agreement.result_on(device, model, audio, rate, half)
            started = time.perf_counter()
            found = agreement.result_on(device, model, audio, rate, half)
            trial.speed = size * seconds / (time.perf_counter() - started)
            trial.agreement_db = agreement.agreement_db(found, wanted)
            trial.peak_mb = peak_mb(device)
            if not index:
                trial.gradient_db = gradient_db(model, device, takes[0], rate)
            figures = (x for x in (trial.agreement_db, trial.gradient_db) if x is not None)
            trial.status = "agrees" if min(figures) >= agreement.LEAST_AGREEMENT_DB else "differs"
        except Exception as error:
            trial.status = "too large" if size > 1 and is_out_of_memory(error) else "fails"
            trial.error = agreement.first_line(error)
        yield trial
