"""What a stage needs to work on a stream: a memory of the last call, and a framing without ends."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.stft import Window, frame_sizes, make_window, overlap_add
from ddsp_dereverb.limits import LARGEST_LIVE_SAMPLE

State = tuple[Tensor, ...]


def finite(chunk: Tensor) -> Tensor:
    """With zeros for NaN and the like, which would stay in a state for ever."""
    return torch.where(chunk.abs() < LARGEST_LIVE_SAMPLE, chunk, 0)


class Recall:
    """Hands out the last call's `State` in the order of its keeping, or zeros at the start."""

    def __init__(self, state: State | None = None) -> None:
        self._old = list(state or ())
        self._new: list[Tensor] = []

    def take(self, like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        return self._old.pop(0) if self._old else like.new_zeros(shape or like.shape)

    def keep(self, *values: Tensor) -> None:
        self._new += values

    def after_past(self, values: Tensor, count: int, dim: int) -> Tensor:
        """`values` with the `count` that came before them along `dim`."""
        shape = list(values.shape)
        shape[dim] = count
        joined = torch.cat([self.take(values, shape), values], dim)
        self.keep(values if values.shape[dim] == count else joined.narrow(dim, -count, count))
        return joined

    def previous(self, values: Tensor, dim: int) -> Tensor:
        """At each place along `dim`, the value before it."""
        if values.shape[dim] > 1:
            return self.after_past(values, 1, dim).narrow(dim, 0, values.shape[dim])
        self.keep(values)
        return self.take(values)

    def fading_sum(self, values: Tensor, decay: float) -> Tensor:
        """y(n) = x(n) + decay y(n - 1), for `(batch, frame, row)` values."""
        # The offset keeps a long silence out of the slow denormal range.
        values, past = values + 1e-24, self.take(values[:, :1])
        if (frames := values.shape[1]) == 1:
            sums = values + decay * past
        else:
            index = torch.arange(frames + 1, device=values.device, dtype=values.dtype)
            weights = (decay ** (index[1:, None] - index).clamp(min=0)).tril(1)
            sums = weights @ torch.cat([past, values], 1)
        self.keep(sums if frames == 1 else sums[:, -1:])
        return sums

    @property
    def state(self) -> State:
        return tuple(self._new)


class StreamingSTFT:
    """Frames of a stream that comes in whole hops, and their overlap-add, `delay` samples later.

    A frame must be a whole number of hops. It comes with the `ahead` samples that follow it.
    """

    def __init__(self, rate: int, frame: float, hop: float, window: Window, ahead: int = 0) -> None:
        self.size, self.hop = frame_sizes(rate, frame, hop)
        self.ahead, self.delay = ahead, self.size - self.hop + ahead
        self._window: Window = window

    def window(self, like: Tensor) -> Tensor:
        return make_window(self._window, self.size, like)

    def frames(self, chunk: Tensor, recall: Recall) -> Tensor:
        """`(..., frame, size + ahead)`, without a window."""
        joined = recall.after_past(chunk, self.delay, -1)
        if chunk.shape[-1] == self.hop:
            return joined.unsqueeze(-2)
        return joined.unfold(-1, self.size + self.ahead, self.hop)

    def added(self, frames: Tensor, recall: Recall) -> Tensor:
        """A hop of sound for each of the `(..., frame, size)` that had the window once."""
        window, done = self.window(frames), frames.shape[-2] * self.hop
        frames = frames * (window * (self.hop / window.square().sum()))
        total = frames.squeeze(-2) if done == self.hop else overlap_add(frames, self.hop)
        total = total + pad(recall.take(total[..., done:]), (0, done))
        recall.keep(total[..., done:])
        return total[..., :done]
