"""The fit of a profile, from 0 to 1: which sound it is judged by, and what follows from it."""

import math

import torch
from torch import Tensor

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
# The noise is the level of the quietest tenth of the frames; sound is what exceeds twice that.
NOISE_QUANTILE, NOISE_MARGIN = 0.1, 2
# Steady sound has nothing above its noise, and is weighted by this share of its level.
STEADY_WEIGHT = 1e-3
# With a smaller share of its level above the noise, a take says too little to warn of a misfit.
LEAST_ACTIVITY = 0.03


def above_noise(level: Tensor) -> tuple[Tensor, Tensor]:
    """How far `(batch, channel, frame)` levels rise above their noise, and per item if they do."""
    sounding = level.masked_fill(level == 0, math.nan)
    noise = sounding.nanquantile(NOISE_QUANTILE, -1, keepdim=True).nan_to_num()
    activity = (level - NOISE_MARGIN * noise).relu() + STEADY_WEIGHT * level
    return activity, activity.sum((1, 2)) > LEAST_ACTIVITY * level.sum((1, 2))


def misfit(fit: float) -> Message:
    if fit > FITS_SOME:
        return MISFIT.but(
            code="partial_misfit", cause=MISFIT.cause.format("parts of the recording")
        )
    return MISFIT.but(cause=MISFIT.cause.format("the recording"))


def told_of_fit(audio: Tensor, fits: Tensor, audible: Tensor) -> Cleaned:
    """Names each item's method by the share of it that the profile fits, and warns of a misfit."""
    result = Cleaned(audio, [], [])
    for fit, sure in torch.stack([fits, audible.to(fits)], 1).tolist():
        fitting = "calibrated" if fit > FITS_MOST else "calibrated+blind"
        result.methods.append(fitting if fit > FITS_SOME else "blind")
        result.warnings.append([misfit(fit)] if sure and fit <= FITS_MOST else [])
        result.fit.append(fit if sure else math.nan)
    return result
