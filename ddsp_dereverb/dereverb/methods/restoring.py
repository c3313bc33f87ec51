"""`auto` and `neural` through a `RestoringChain`, and what the user is told of the result."""

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.methods.base import Cleaned, Stages
from ddsp_dereverb.dereverb.restoring.chain import RestoringChain

MISFIT = (
    "the room profile does not fit {}, so that was cleaned without it; "
    "for the best result, record the sweep from the talker's spot with the microphone unmoved"
)
# Shares of the sound that a profile fits. They only decide what the user is told.
FITS_MOST, FITS_SOME = 0.85, 0.1
# Of an item's energy. A voice 5 dB under the noise has about 0.3, and steady noise under 0.001.
LEAST_VOICED = 0.01


def told_of_fit(audio: Tensor, shares: Tensor, audible: Tensor) -> Cleaned:
    """Names each item's method by the share of it that the profile fits, and warns of a misfit."""
    result = Cleaned(audio, [], [])
    for share, sure in torch.stack([shares, audible.to(shares)], 1).tolist():
        fitting = "calibrated" if share > FITS_MOST else "calibrated+blind"
        where = "parts of the recording" if share > FITS_SOME else "the recording"
        result.methods.append(fitting if share > FITS_SOME else "blind")
        result.warnings.append([MISFIT.format(where)] if sure and share <= FITS_MOST else [])
    return result


def adopt(stages: Stages, chain: RestoringChain) -> None:
    """Give the chain's parts the names that they have under every method."""
    stages.restoring, stages.network, stages.prediction = chain, chain.network, chain.prediction
    stages.linear = chain.inverse.linear
    stages.calibrated = chain.inverse if stages.room else None


def restore(stages: Stages, audio: Tensor, rate: int, name: str, network_alone: bool) -> Cleaned:
    assert stages.restoring is not None
    room = None if network_alone else stages.room
    calibration = room.calibration("complex", rate, audio) if room else None
    found = stages.restoring.restore(audio, rate, calibration, stages.reductions, not network_alone)
    if found.inverse is None:
        result = Cleaned.by(name, found.audio)
    else:
        result = told_of_fit(found.audio, found.inverse.fit, found.inverse.audible)
    result.music, voiced = torch.stack([found.music, found.voiced]).tolist()
    result.wordless = [sum(each) < LEAST_VOICED for each in zip(result.music, voiced, strict=True)]
    return result
