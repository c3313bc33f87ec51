"""How many blocks a model gets at a time, and on a CPU side by side on one thread each.

Threads that share each operation wait for one another after it, and all of them stall when another
program takes one core. Whole blocks need no such waiting, and round alike however many there are.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from ddsp_dereverb.batches import heap
from ddsp_dereverb.batches.devices import free_bytes
from ddsp_dereverb.dereverb.chain import Chain
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dsp.devices import MOST_WORKERS, use_one_core
from ddsp_dereverb.dsp.lengths import takes_lengths
from ddsp_dereverb.errors import bad_setting
from ddsp_dereverb.networks.masking import Separation

_Value = TypeVar("_Value")
Outcome = list[Cleaned] | Exception
# From `(channel, time)` blocks, and their rate, channels and padded length.
Call = Callable[[list[np.ndarray], tuple[int, int, int]], Outcome]
# Larger batches gain no speed, and come near the 32-bit indices of some kernels.
_MOST_BLOCKS, _MOST_SAMPLES = 256, 2**26
# What a model's `memory` takes on a CPU, doubled for the caches and workspaces of a GPU.
_BYTES_PER_MEMORY = 2e9


def is_built_in(model: nn.Module) -> bool:
    """Whether all parts are ours or torch's."""
    ours = type(model).__module__.startswith("ddsp_dereverb.")
    homes = {type(part).__module__.partition(".")[0] for part in model.modules()}
    return ours and homes <= {"ddsp_dereverb", "torch"}


def can_mask(model: nn.Module) -> bool:
    """Whether it may be given `lengths`. A user's own part says so by taking them."""
    if isinstance(model, Chain):  # which takes the padding off for those of its parts that do not
        return True
    if type(model).__module__.partition(".")[0] not in ("ddsp_dereverb", "torch"):
        return takes_lengths(model.forward)
    return all(map(can_mask, model.children()))


def keeps_state(model: nn.Module) -> bool:
    return any(getattr(part, "keeps_state", False) for part in model.modules())


def is_stateless(model: nn.Module) -> bool:
    """Our modules say if they keep a state between calls. A user's own may not be thread-safe."""
    return is_built_in(model) and not keeps_state(model)


def cores_for(device: torch.device) -> int:
    """To read and write with."""
    cores = torch.get_num_threads() if device.type == "cpu" else os.cpu_count() or 1
    return min(cores, MOST_WORKERS)


def samples_at_once(model: Chain | Separation, channels: int) -> float:
    samples, more = model.memory
    return samples if channels == 1 else samples * channels / 2 * (more if heap.is_shared() else 1)


class BatchSize:
    """How many blocks go into one call: as many as were `asked` for, or as a GPU has room for."""

    def __init__(
        self, model: Chain | Separation, device: torch.device, asked: int | None, lanes: int = 1
    ) -> None:
        self._model, self._room = model, math.inf
        is_free = asked is None and device.type != "cpu" and not keeps_state(model)
        self.most = _MOST_BLOCKS if is_free else asked or 1
        if is_free:
            self._room = free_bytes(device) / _BYTES_PER_MEMORY
            # Each lane holds a batch in the host's memory.
            self._room = min(self._room, self._share(1, _MOST_SAMPLES // lanes))

    def of(self, channels: int, frames: int) -> int:
        return max(int(min(self.most, self._room / self._share(channels, frames))), 1)

    def limit(self, blocks: int, channels: int, frames: int) -> None:
        """From now on, take no more memory than such a batch does."""
        self._room = min(self._room, (blocks + 0.5) * self._share(channels, frames))

    def _share(self, channels: int, frames: int) -> float:
        """Of the model's `memory`, which grows with the square of the channels above two."""
        return max(channels * frames, 1) * max(channels / 2, 1) / self._model.memory.samples


class AtOnce(Executor):
    """Runs each call on the caller's thread."""

    def submit(self, call: Callable[..., _Value], /, *args: Any, **kwargs: Any) -> Future[_Value]:
        done: Future[_Value] = Future()
        done.set_result(call(*args, **kwargs))
        return done


def pool_of(count: int | None) -> Executor:
    return ThreadPoolExecutor(count, initializer=use_one_core) if count else AtOnce()


class Workers:
    """Starts calls in their order, as many at once as there are cores and memory for.

    Args:
        count: How many at once, whatever the memory. By default, up to one for each of torch's
            threads. For a GPU or a model that threads may not share, they run one by one on the
            calling thread.
    """

    def __init__(self, model: Chain | Separation, device: torch.device, count: int | None) -> None:
        if count and count > 1 and keeps_state(model):
            cause = f"this model keeps a state, which {count} workers cannot share"
            raise bad_setting(cause, "give one worker")
        self._model, self._cores, self._by_memory = model, torch.get_num_threads(), count is None
        if count is None and device.type == "cpu" and is_stateless(model):
            count = min(self._cores, MOST_WORKERS)
        # On one core, threads would only hand Python's lock to and fro, at half a clip's cost.
        self.has_one_core = device.type == "cpu" and max(self._cores, count or 1) == 1
        count = None if self.has_one_core else count
        # Calls beyond those that run let a quick worker go on while a slow one holds up the output.
        self.ahead = 2 * count - 1 if count else 0
        self._pool = pool_of(count)
        self._shares: dict[Future[Any], float] = {}
        self.one_at_a_time = count in (None, 1)

    def submit(self, call: Callable[[], _Value], samples: int, channels: int) -> Future[_Value]:
        """Returns once the calls before have left memory for this one."""
        if not self.ahead:
            return self._pool.submit(call)
        share = samples / samples_at_once(self._model, channels) if self._by_memory else 0.0
        while unfinished := {each: x for each, x in self._shares.items() if not each.done()}:
            if not self.one_at_a_time and sum(unfinished.values()) + share <= 1:
                break
            wait(unfinished, 0.1, FIRST_COMPLETED)
        # A call that leaves no memory for another like it would leave the other cores idle.
        future = self._pool.submit(_on_threads, call, self._cores if share > 0.5 else 1)
        self._shares = unfinished | {future: share}
        return future

    def close(self) -> None:
        """Drop the calls that wait, and wait for those that run."""
        self._pool.shutdown(cancel_futures=True)
        torch.set_num_threads(self._cores)  # new threads take the last setting of any


def _on_threads(call: Callable[[], _Value], threads: int) -> _Value:
    if threads != torch.get_num_threads():
        torch.set_num_threads(threads)
    return call()
