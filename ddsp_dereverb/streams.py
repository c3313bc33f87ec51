"""Chunks of any size through a model that takes whole hops. It needs no torch."""

import sys
from typing import Any, Protocol

from ddsp_dereverb.errors import InputError


class Stepper(Protocol):
    """A model for sound that is still arriving.

    Attributes:
        hop: `step` takes any whole number of these samples.
        latency_samples: How much later than its input the output of `step` is.
    """

    hop: int
    latency_samples: int

    def step(self, chunk: Any, state: Any = None) -> tuple[Any, Any]:
        """As many `(..., channel, time)` samples, and the state for the next call. It is pure."""


def check_hops(samples: int, hop: int) -> None:
    if samples % hop or not samples:
        cause = f"a step takes whole hops of {hop} samples, not {samples}"
        raise InputError("bad_chunk", cause, "use a `Stream` for chunks of any size")


def joined(*parts: Any) -> Any:
    library = sys.modules["torch" if hasattr(parts[0], "detach") else "numpy"]
    return library.concatenate(parts, axis=-1)


def silence(like: Any, samples: int) -> Any:
    shape = (*like.shape[:-1], samples)
    if hasattr(like, "new_zeros"):
        return like.new_zeros(shape)
    return sys.modules["numpy"].zeros(shape, like.dtype)


def detached(state: Any) -> Any:
    """Or a stream that is given gradients would keep its whole past."""
    if type(state) is tuple:
        return tuple(map(detached, state))
    return state.detach() if hasattr(state, "detach") else state


class Stream:
    """Takes `(..., channel, time)` chunks of any size, and returns the sound that is ready.

    Joined with what `flush` gives, the results are aligned with the input and as long, however
    that was cut. The `model` is a `LiveDereverb`, an `OnlineMAR`, or a `Graph` for NumPy arrays.

    Example:
        >>> from ddsp_dereverb.dereverb import OnlineMAR
        >>> stream = Stream(OnlineMAR(8000))
        >>> [stream(torch.randn(1, 300)).shape[-1] for _ in range(2)], stream.flush().shape[-1]
        ([64, 320], 216)
    """

    def __init__(self, model: Stepper) -> None:
        self.model = model
        self.reset()

    def reset(self) -> None:
        """Forget the stream so far, and what is held back of it."""
        self._state: Any = None
        self._waiting: Any = None
        self._early, self.held_back = self.model.latency_samples, 0

    def __call__(self, chunk: Any) -> Any:
        if self._waiting is not None and chunk.shape[:-1] != self._waiting.shape[:-1]:
            cause = f"a chunk shaped {tuple(chunk.shape)} does not continue this stream"
            raise InputError("bad_shape", cause, "keep its channels, or reset it")
        waiting = chunk if self._waiting is None else joined(self._waiting, chunk)
        whole = waiting.shape[-1] - waiting.shape[-1] % self.model.hop
        ready = waiting[..., :0]
        if whole:
            ready, state = self.model.step(waiting[..., :whole], self._state)
            self._state, skipped = detached(state), min(self._early, whole)
            ready, self._early = ready[..., skipped:], self._early - skipped
        # A copy, since a sound card's buffer is filled again.
        self._waiting = detached(joined(waiting[..., whole:]))
        self.held_back += chunk.shape[-1] - ready.shape[-1]
        return ready

    def flush(self) -> Any:
        """The sound that was held back. The next chunk starts a new stream."""
        if self._waiting is None:
            raise InputError("empty_stream", "nothing was streamed", "give a chunk first")
        owed, model = self.held_back, self.model
        rest = self(silence(self._waiting, model.latency_samples + model.hop - 1))[..., :owed]
        self.reset()
        return rest
