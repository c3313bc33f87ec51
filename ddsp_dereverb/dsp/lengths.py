"""Padded batches: masks that keep what lies beyond an item's end from reaching the item.

Lengths are shaped like the leading axes of the values that they go with, and count along the last
axis. None stands for no padding, and costs nothing.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import (
    at_least_single,
    can_look,
    check_filled,
    check_rate,
    check_waveform,
)
from ddsp_dereverb.dsp.devices import sent
from ddsp_dereverb.errors import InputError

Lengths: TypeAlias = Tensor | None
GivenLengths: TypeAlias = Tensor | Sequence[int] | None


def checked_lengths(lengths: GivenLengths, audio: Tensor) -> Lengths:
    """A caller's samples for each item of `(..., channel, time)` audio, on its device."""
    if lengths is None:
        return None
    lengths, samples = torch.as_tensor(lengths), audio.shape[-1]
    if lengths.is_floating_point() or lengths.dtype == torch.bool:
        cause, remedy = f"the lengths are {lengths.dtype}", "give whole samples, one for each item"
        raise InputError("bad_lengths", cause, remedy)
    if lengths.shape != audio.shape[:-2]:
        cause = f"the audio is shaped {tuple(audio.shape)} and the lengths {tuple(lengths.shape)}"
        remedy = "give one for each item, and (batch, time) audio as audio[:, None]"
        raise InputError("bad_lengths", cause, remedy)
    if can_look(lengths) and not bool(((lengths > 0) & (lengths <= samples)).all()):
        cause = f"the lengths run from {int(lengths.min())} to {int(lengths.max())}"
        raise InputError("bad_lengths", cause, f"give 1 to {samples} samples for each")
    return sent(lengths.long(), audio.device)


def checked_audio(audio: Tensor, rate: int, lengths: GivenLengths) -> tuple[Tensor, Lengths]:
    """A caller's audio and lengths, if they can be cleaned. Its padding comes back as zeros."""
    check_rate(rate)
    check_waveform(audio, 2 if getattr(audio, "ndim", 0) > 1 else 1)
    own = checked_lengths(lengths, audio)
    audio = within(audio, own)
    if can_look(audio) and not audio.detach().float().sum().isfinite():
        raise InputError("not_finite", "the audio holds NaN or infinite samples", "repair it first")
    return audio, own


def checked_batch(
    audio: Tensor, rate: int, lengths: GivenLengths, axes: int = 2
) -> tuple[Tensor, Lengths]:
    """What a network or a chain does first: `as_batch`, checked, in float32 at least."""
    check_rate(rate)
    check_waveform(audio, axes)
    check_filled(audio)
    return as_batch(at_least_single(audio), lengths)


def as_batch(audio: Tensor, lengths: GivenLengths) -> tuple[Tensor, Lengths]:
    """A caller's audio as `(batch, channel, time)` with zeros for padding, and its lengths."""
    lengths = checked_lengths(lengths, audio)
    return flattened(within(audio, lengths), lengths)


def flattened(audio: Tensor, lengths: Lengths) -> tuple[Tensor, Lengths]:
    """With exactly one axis of items."""
    items = torch.atleast_2d(audio)
    return items[None].flatten(0, -3), None if lengths is None else lengths.flatten()


def beside(lengths: Tensor, values: Tensor) -> Tensor:
    """With as many axes as `values`."""
    return lengths.reshape(*lengths.shape, *[1] * (values.ndim - lengths.ndim))


def marks(lengths: Tensor, values: Tensor) -> Tensor:
    """True up to each item's end, in a shape that broadcasts over `values`."""
    return torch.arange(values.shape[-1], device=values.device) < beside(lengths, values)


def within(values: Tensor, lengths: Lengths) -> Tensor:
    """With zeros beyond each item's end, even in place of NaN."""
    return values if lengths is None else torch.where(marks(lengths, values), values, 0)


def held(values: Tensor, lengths: Lengths) -> Tensor:
    """With each item's last value repeated beyond its end."""
    if lengths is None:
        return values
    last = values.take_along_dim(beside(lengths.clamp(1, values.shape[-1]) - 1, values), -1)
    return torch.where(marks(lengths, values), values, last)


def mean_within(values: Tensor, lengths: Lengths) -> Tensor:
    """The mean along the last axis, which is kept, up to each item's end."""
    if lengths is None:
        return values.mean(-1, keepdim=True)
    return within(values, lengths).sum(-1, keepdim=True) / beside(lengths, values).clamp(min=1)


def in_steps(lengths: Lengths, step: int) -> Lengths:
    """How many steps it takes to cover each item."""
    return None if lengths is None else (lengths + step - 1) // step


def at_rate(lengths: Lengths, rate: int, new_rate: int) -> Lengths:
    return None if lengths is None else in_steps(lengths * new_rate, rate)


def of_items(values: Any, index: Sequence[int] | Tensor) -> Any:
    """`values[index]`, for which a GPU is not waited for. No lengths stay none."""
    return None if values is None else values[sent(torch.as_tensor(index), values.device)]


def of_rows(lengths: Lengths, rows: int) -> Lengths:
    """For a batch in which each item has become as many of these rows as any other."""
    return None if lengths is None else lengths.repeat_interleave(rows // lengths.numel())


def listed(lengths: Lengths, audio: Tensor) -> list[int]:
    return [audio.shape[-1]] * len(audio) if lengths is None else lengths.tolist()


def if_padded(lengths: Lengths) -> dict[str, Any]:
    """As a keyword, for a part that a user may have replaced with one that knows no padding."""
    return {} if lengths is None else {"lengths": lengths}


def takes_lengths(function: Callable[..., Any]) -> bool:
    return "lengths" in inspect.signature(function).parameters


def stacked(items: Sequence[Tensor], samples: int | None = None) -> Tensor:
    """`(..., time)` items as one batch, padded to the longest or to `samples`."""
    samples = samples or max(item.shape[-1] for item in items)
    return torch.stack([pad(item, (0, samples - item.shape[-1])) for item in items])
