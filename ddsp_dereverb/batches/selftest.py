"""Every method at its real block size on a device: its agreement with the CPU, and its speed."""

import functools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ddsp_dereverb.batches import agreement
from ddsp_dereverb.batches.devices import empty_cache
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.blocks import longest_block
from ddsp_dereverb.errors import is_out_of_memory
from ddsp_dereverb.methods import NEED_A_ROOM, READY
from ddsp_dereverb.pretrained import BlindT60, Dereverb, Separator

# What `t60` listens to at most.
T60_SECONDS = 120.0


@dataclass(frozen=True)
class Case:
    """`method` is one of `Dereverb`'s, "separate" or "t60"."""

    method: str
    channels: int = 1
    profile: bool = False

    def model(self, rate: int) -> Any:
        if self.method in ("separate", "t60"):
            return Separator() if self.method == "separate" else BlindT60()
        return Dereverb(_room(self.channels, rate) if self.profile else None, self.method)


@dataclass
class Trial:
    """`status` is "agrees", "differs", "fails" or "too large". `speed` is times real time."""

    case: Case
    seconds: float
    batch_size: int
    status: str = "fails"
    agreement_db: float | None = None
    speed: float | None = None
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


def block_seconds(model: Any, channels: int, rate: int) -> float:
    if not hasattr(model, "block"):
        return T60_SECONDS
    return longest_block(channels, rate, model.block, model.context) / rate


def trials(
    case: Case,
    device: torch.device,
    batch_sizes: Sequence[int],
    rate: int = 48_000,
    seconds: float | None = None,
    half: bool = False,
) -> Iterator[Trial]:
    """One per batch size. Two takes alternate in a batch, so that a mix-up of items shows."""
    model = case.model(rate).eval()
    seconds = seconds or block_seconds(model, case.channels, rate)
    response = agreement.made_up_response(case.channels, rate)
    seeds = range(min(max(batch_sizes), 2))
    takes = [agreement.made_up_take(response, seconds, rate, seed) for seed in seeds]
    expected = [agreement.result_on(torch.device("cpu"), model, take, rate) for take in takes]
    for size in batch_sizes:
        trial = Trial(case, seconds, size)
        try:
            audio, wanted = (torch.cat((each * size)[:size]) for each in (takes, expected))
            model.to(device)
            if device.type != "cpu":  # the first call of a shape plans its FFTs and kernels
                agreement.result_on(device, model, audio, rate, half)
            started = time.perf_counter()
            found = agreement.result_on(device, model, audio, rate, half)
            trial.speed = size * seconds / (time.perf_counter() - started)
            trial.agreement_db = agreement.agreement_db(found, wanted)
            agrees = trial.agreement_db >= agreement.LEAST_AGREEMENT_DB
            trial.status = "agrees" if agrees else "differs"
        except Exception as error:
            trial.status = "too large" if size > 1 and is_out_of_memory(error) else "fails"
            trial.error = agreement.first_line(error)
        empty_cache(device)
        yield trial
