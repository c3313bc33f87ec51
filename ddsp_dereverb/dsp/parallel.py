"""Running many small tensor jobs on all CPU cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ddsp_dereverb.dsp.checks import can_look
from ddsp_dereverb.interrupts import uninterrupted

# Beyond this, the threads mostly wait for Python's interpreter lock.
MOST_WORKERS = 8


def is_plain(*tensors: Tensor) -> bool:
    """Whether these are ordinary CPU tensors, with no gradient, tracing or transform at stake."""
    return all(can_look(x) and type(x) is Tensor and not x.requires_grad for x in tensors)


def is_watched(values: Tensor) -> bool:
    """Whether something follows torch's operations, and would lose sight of any other."""
    if not is_plain(values) or torch.jit.is_tracing():
        return True
    return torch._C._len_torch_dispatch_stack() > 0 or unpack_dual(values).tangent is not None


def use_one_core() -> None:
    # A thread takes the process's setting at its first call, which would undo the next line.
    torch.get_num_threads()
    torch.set_num_threads(1)


def map_over_cores(job: Callable[..., Tensor], work: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """`[job(*arguments) for arguments in work]`, with one core for each job where that is safe.

    Torch would split every operation over all cores, and these are too small to gain from that.
    """
    if len(work) == 1 or not is_plain(*work[0]) or (cores := torch.get_num_threads()) == 1:
        return [job(*arguments) for arguments in work]
    pool = ThreadPoolExecutor(min(cores, MOST_WORKERS), initializer=use_one_core)
    try:
        return list(pool.map(job, *zip(*work, strict=True)))
    finally:
        with uninterrupted():
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(cores)


class Memory(NamedTuple):
    """What a model's blocks may hold between them while they are in work.

    Attributes:
        samples: Of mono or stereo; it grows with the channels above two. The default is three full
            blocks of mono at 48 kHz. Two full ones of stereo would take over 2 GB.
        more_in_a_shared_heap: Threads that reuse each other's memory have room for those two.
    """

    samples: int = 5_400_000
    more_in_a_shared_heap: float = 1.3
