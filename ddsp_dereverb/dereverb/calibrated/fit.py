"""The fit of a profile, from 0 to 1: what follows from it, and what the user is told."""

import math

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.calibrated.graded import Inverted
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.errors import Message

MISFIT = Message(
    "misfit",
    "the room profile does not fit {}, so that was cleaned without it",
    "for the best result, record the sweep from the talker's spot with the microphone unmoved",
)
# From this fit on, prediction would add too little to be worth its time.
FITS_ALL = 0.9
# These only decide what the user is told.
FITS_MOST, FITS_SOME = 0.85, 0.1


def worth_predicting(inverse: Inverted | None, items: int) -> list[bool]:
    return [True] * items if inverse is None else [x < FITS_ALL for x in inverse.fit.tolist()]


def misfit(fit: float) -> Message:
    if fit > FITS_SOME:
        return MISFIT.but(
            code="partial_misfit", cause=MISFIT.cause.format("parts of the recording")
        )
    return MISFIT.but(cause=MISFIT.cause.format("the recording"))


def named_by_fit(dry: Tensor, inverse: Inverted | None) -> Cleaned:
    """Names each item's method by the share of it that the profile fits, and warns of a misfit."""
    if inverse is None:
        return Cleaned.by("mar+neural" if dry.shape[1] > 1 else "blind", dry)
    result = Cleaned(dry, [], [])
    for fit, sure in torch.stack([inverse.fit, inverse.audible.to(inverse.fit)], 1).tolist():
        fitting = "calibrated" if fit > FITS_MOST else "calibrated+blind"
        result.methods.append(fitting if fit > FITS_SOME else "blind")
        result.warnings.append([misfit(fit)] if sure and fit <= FITS_MOST else [])
        result.fit.append(fit if sure else math.nan)
    return result
