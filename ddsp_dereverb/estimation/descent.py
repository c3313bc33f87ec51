"""Gradient descent on a batch of rooms, each of which goes as it would alone."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.dsp.portable import constant
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.simulation.parametric import DB, Curves, ParametricRoom

# Every fitted room has these, whatever its rate.
POINTS_HZ = (62.5, *(round(125 * 2 ** (step / 2), 1) for step in range(15)))
LONGEST_SECONDS = 15.0
LEARNING_RATE, MOMENTUM, MEMORY = 0.2, 0.8, 0.95


def heard_points(rate: int) -> tuple[float, ...]:
    return tuple(hz for hz in POINTS_HZ if hz <= rate / 2)


def refuse(items: Tensor, reason: Message) -> None:
    """If any of these is true. In a batch, the error names them."""
    if items.any():
        numbers = ", ".join(map(str, items.nonzero()[:, 0].tolist()))
        raise InputError(reason.but(where=f"item {numbers}") if len(items) > 1 else reason)


def roughness(*curves: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """Of each item's `(batch, point)` curves, with a `weight` for each step between points."""
    return (weight * torch.stack(curves).diff().square()).sum((0, 2))


def tail_energy(room: ParametricRoom, curves: Curves) -> Tensor:
    return curves.late.lerp(curves.early, room.early_share(curves.t60))


def descend(room: ParametricRoom, losses: Callable[[int], Tensor], steps: int) -> None:
    """Adam on `losses(step)`, one for each item, slowing to a halt over the second half.

    Importing `torch.optim` would take longer than a fit.
    """
    parameters: list[Tensor] = list(room.parameters())
    mean, square = (torch.zeros_like(torch.stack(parameters)) for _ in range(2))
    for step in range(steps):
        with torch.enable_grad():
            slopes = torch.autograd.grad(losses(step).sum(), parameters, materialize_grads=True)
        slope = torch.stack(slopes)
        mean, square = slope.lerp(mean, MOMENTUM), slope.square().lerp(square, MEMORY)
        size = (square / (1 - MEMORY ** (step + 1))).sqrt() + 1e-6
        pace = LEARNING_RATE * min(1, 2 - 2 * step / steps) / (1 - MOMENTUM ** (step + 1))
        for parameter, move in zip(parameters, pace * mean / size, strict=True):
            parameter.detach().sub_(move)


@torch.no_grad()
def finished(
    room: ParametricRoom,
    rate: int,
    items: torch.Size,
    scales: Tensor,
    speech_db: Tensor | None = None,
) -> ParametricRoom:
    """The rooms at all `POINTS_HZ`, in the shape of the `items`.

    `scales` is `(2, batch, 1)`: the amplitudes that went in and came out, which the fit left out.
    """
    hz = constant(POINTS_HZ, scales)
    curves, (sent_db, heard_db) = room.curves(hz), 20 * scales.log10()
    # Where the rate let nothing be heard, neither noise nor speech is made up.
    loudness_db = heard_db - 60 * (hz > 0.7 * rate)
    values = {
        "t60": curves.t60,
        "drr": (curves.direct / tail_energy(room, curves)).log() / DB,
        "early_db": (curves.early / curves.late).log() / DB,
        "direct_db": curves.direct.log() / DB + heard_db - sent_db,
        "noise_db": curves.noise.log() / DB + loudness_db,
    }
    settings: dict[str, Any] = {name: each.reshape(*items, -1) for name, each in values.items()}
    if speech_db is not None:
        speech_db = over_log_frequency(speech_db, room.points_hz, hz) + loudness_db
        settings["speech_db"] = speech_db.reshape(*items, -1).tolist()
    seconds = float((1.2 * curves.t60.max()).clamp(3, LONGEST_SECONDS))
    return ParametricRoom(
        **settings, points_hz=POINTS_HZ, early_time=room.early_time, seconds=seconds
    )
