"""Why a room parameter is withheld."""

from enum import Enum
from functools import cached_property

import torch
from torch import Tensor

# ISO 3382-1 wants the noise 10 dB below the lowest level that a parameter uses.
NEEDED_RANGE = {"t10": 25, "t20": 35, "t30": 45, "tt": 30, "edtt": 30, "decay_range": 0}
LEAST_RANGE = 20
# Bandwidth times decay time, below which the band filter's own decay would be measured.
LEAST_PRODUCT, LEAST_PRODUCT_REVERSED = 16, 4  # ISO 3382-2


class Fault(Enum):
    """Why a value is NaN. Tensors hold its `number`, and 0 where there is no fault."""

    SILENT = "the channel is silent"
    NO_DECAY = "no decay stands out from the noise (Lundeby's iteration failed)"
    RANGE = "needs {needed} dB of decay above the noise, and before any fade or cut"
    TOO_FAST = "the curve has no slope to fit between these levels"
    FILTER = (
        "the decay is too short for this band's filter (bandwidth × time must pass "
        f"{LEAST_PRODUCT}, or {LEAST_PRODUCT_REVERSED} with time-reversed filters)"
    )
    NO_LATE_SOUND = "the late sound is below the noise"
    NOT_TWO_CHANNELS = "needs exactly two channels"
    CROOKED = "the curve is too far from straight to have one slope"
    RISES = "an echo or another sound rises out of the decay"
    WINDOWED = "the decay grows ever steeper, as under a window or a fade"
    OUTLIER = "the time is far from those of the neighbouring bands"
    DISTORTED = "the sweep's distortion may reach these levels of the decay"
    STEADY_SOURCE = "needs an impulse or a sweep, not switched-off noise"
    SCATTER = "decays of noise scatter too much in this band; record more bursts"
    NOT_RECORDED = "the recording holds too little of this band's decay undisturbed"
    NO_RESPONSE = "the file is not an impulse response"

    @cached_property
    def number(self) -> int:
        return list(Fault).index(self) + 1


Conditions = list[tuple[Fault, Tensor]]
Measured = dict[str, tuple[Tensor, Conditions]]


def needed_range(name: str) -> int:
    return NEEDED_RANGE.get(name.removesuffix("_r2"), LEAST_RANGE)


def first_fault(value: Tensor, conditions: Conditions) -> Tensor:
    fault = torch.zeros_like(value, dtype=torch.uint8)
    for kind, holds in reversed(conditions):
        fault = fault.masked_fill(holds, kind.number)
    return fault
