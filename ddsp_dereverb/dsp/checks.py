"""A stage's arguments: refusing those that cannot be meant, and printing its settings."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ddsp_dereverb.errors import InputError, bad_setting
from ddsp_dereverb.limits import HIGHEST_RATE, LOWEST_RATE, MOST_CHANNELS, RATES


def can_look(values: Tensor) -> bool:
    """Whether code may branch on these. A GPU would wait, and a graph or `vmap` cannot."""
    traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    return values.is_cpu and not traced


def at_least_single(audio: Tensor) -> Tensor:
    """Half precision becomes float32, which FFTs and solves need."""
    return audio.to(torch.promote_types(audio.dtype, torch.float32))


def check_waveform(audio: Tensor, axes: int = 1) -> None:
    """`axes` is 1 for `(..., time)`, 2 for `(..., channel, time)`, and 3 for exactly one batch."""
    if not isinstance(audio, Tensor):
        cause = f"the audio is a {type(audio).__name__}"
        raise InputError("bad_shape", cause, "give a torch tensor")
    if audio.is_complex():
        raise InputError("bad_shape", "the audio is complex, like a spectrum", "give the waveform")
    if audio.ndim < axes or audio.ndim > axes == 3:
        wanted = ("(..., time)", "(..., channel, time)", "(batch, channel, time)")[axes - 1]
        hint = ", such as audio[None]" if audio.ndim == axes - 1 > 0 else ""
        cause = f"the audio is shaped {tuple(audio.shape)}"
        raise InputError("bad_shape", cause, f"give {wanted}{hint}")
    if 0 in audio.shape[:-1]:
        cause = f"the audio is shaped {tuple(audio.shape)}"
        raise InputError("bad_shape", cause, "give at least one item and one channel")
    if axes > 1 and audio.shape[-2] > MOST_CHANNELS:
        cause = f"the audio has {audio.shape[-2]} channels"
        raise InputError("bad_shape", cause, "give (..., channel, time)")


def check_filled(audio: Tensor) -> None:
    if not audio.numel():
        raise InputError("bad_shape", "the audio is empty", "give at least one sample")


def check_finite(name: str, audio: Tensor, remedy: str) -> None:
    if not audio.isfinite().all():
        raise InputError("not_finite", f"the {name} holds NaN or infinite samples", remedy)


def check_items(name: str, given: Sequence[int], items: Sequence[int]) -> None:
    """Refuse batch axes that would not serve the audio's `items`, and so turn into new ones."""
    sizes = zip(given[::-1], items[::-1], strict=False)
    if len(given) > len(items) or any(own not in (1, wanted) for own, wanted in sizes):
        cause = f"{name} are for a batch of {tuple(given)}, and the audio's is {tuple(items)}"
        remedy = "give one row for each item of (batch, channel, time) audio, or one for all"
        raise InputError("bad_shape", cause, remedy)


def check_alike(name: str, other: Tensor, audio: Tensor) -> None:
    """Refuse a second signal whose items or channels do not broadcast with the audio's."""
    sizes = zip(other.shape[-2::-1], audio.shape[-2::-1], strict=False)
    if any(own != wanted and 1 not in (own, wanted) for own, wanted in sizes):
        cause = f"{name} is shaped {tuple(other.shape)}, and the audio {tuple(audio.shape)}"
        raise InputError("bad_shape", cause, "give one for each item and channel, or one for all")


def check_positive(**settings: float) -> None:
    for name, value in settings.items():
        if not value > 0:
            raise bad_setting(f"{name} must be above 0, not {value}")


def check_plain(*settings: object) -> None:
    """A module would copy a tensor's numbers, and lose its gradient or its batch."""
    for each in settings:
        if isinstance(each, list | tuple):
            check_plain(*each)
        elif isinstance(each, Tensor) and (each.requires_grad or each.ndim > 1):
            cause = "a module starts from plain numbers, which have no gradient and no batch"
            remedy = "give decay and epsilon as tensors in the call, or train its parameters"
            raise bad_setting(cause, remedy)


def check_rate(rate: int) -> None:
    if isinstance(rate, Tensor):
        raise InputError("bad_rate", "the rate is a tensor", "give one number for the whole batch")
    if not LOWEST_RATE <= rate <= HIGHEST_RATE:
        raise InputError("bad_rate", f"the rate is {rate} Hz", f"resample to one from {RATES}")


def integer_rate(rate: float) -> int:
    """Some libraries give it as a float, which cannot count samples."""
    if rate % 1:
        raise InputError("bad_rate", f"the rate is {rate} Hz", "give a whole number")
    return int(rate)


def shown(value: Any) -> str:
    """Numbers to four digits. A list of equal ones is shown once."""
    if isinstance(value, Tensor):
        value = "..." if value.is_meta else value.tolist()
    if isinstance(value, list | tuple):
        parts = [shown(each) for each in value]
        return parts[0] if len(set(parts)) == 1 else f"({', '.join(parts)})"
    return f"{float(f'{value:.4g}'):g}" if isinstance(value, float) else str(value)


class Described(nn.Module):
    """`units` names the attributes to print, each with its unit or ""."""

    units: ClassVar[dict[str, str]] = {}

    def extra_repr(self) -> str:
        settings = (f"{name}={shown(getattr(self, name))} {x}" for name, x in self.units.items())
        return ", ".join(each.strip() for each in settings)
