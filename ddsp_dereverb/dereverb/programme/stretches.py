"""Stretches that the user wants passed untouched."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ddsp_dereverb.errors import InputError, Message

Stretch = tuple[float, float]
# It lies outside the stretch.
FADE_SECONDS = 0.02


def checked(stretches: Iterable[Sequence[float]]) -> list[Stretch]:
    remedy = "give pairs of seconds, such as `keep=[(0, 12.5)]`"
    try:
        pairs = [(float(start), float(stop)) for start, stop in stretches]
    except (TypeError, ValueError):
        raise InputError(Message("bad_stretch", f"cannot keep {stretches}", remedy)) from None
    for start, stop in pairs:
        if not 0 <= start < stop:
            cause = f"a stretch cannot run from {start:g} to {stop:g} s"
            raise InputError(Message("bad_stretch", cause, remedy))
    return pairs


def beyond_the_end(stretches: Sequence[Stretch], seconds: float) -> list[Message]:
    cause = "ends at {:.1f} s, before the stretch to keep from {:g} s"
    return [
        Message("keep_beyond_end", cause.format(seconds, start), "check the times")
        for start, _ in stretches
        if start >= seconds
    ]


def with_kept(
    audio: Tensor, original: Tensor, stretches: Sequence[Stretch], rate: int, start: int = 0
) -> Tensor:
    """`(..., time)` audio from sample `start`, with the very samples of `original` in those."""
    length, fade = audio.shape[-1], round(FADE_SECONDS * rate)
    for begin, end in stretches:
        first = math.floor(begin * rate) - start
        last = math.ceil(min(end * rate, start + length + fade)) - start
        if first < length + fade and last > -fade:
            index = torch.arange(length, device=audio.device)
            outside = torch.maximum(first - index, index + 1 - last).clamp(0, fade)
            audio = original.lerp(audio, outside.to(audio.dtype) / fade)
    return audio
