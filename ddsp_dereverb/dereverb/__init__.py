"""The stages of dereverberation, each a differentiable module."""

import pkgutil
from typing import TYPE_CHECKING, Any

from ddsp_dereverb.dereverb.blind import GatedPrediction, TailSuppression
from ddsp_dereverb.dereverb.ciba import (
    BinT60,
    DecayMatrix,
    OverallDecay,
    SpectralDivision,
    t60_ratio,
)
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.deconvolution import DecayedDeconvolution, align_sweep
from ddsp_dereverb.dereverb.inverse import GradedInverse
from ddsp_dereverb.dereverb.prediction import MAR, OnlineMAR
from ddsp_dereverb.dereverb.restoring import RestoringChain
from ddsp_dereverb.dereverb.room import Room

if TYPE_CHECKING:
    from ddsp_dereverb.blind_t60.estimator import T60Estimate

__all__ = [
    "MAR",
    "BinT60",
    "Cleaned",
    "DecayMatrix",
    "DecayedDeconvolution",
    "GatedPrediction",
    "GradedInverse",
    "OnlineMAR",
    "OverallDecay",
    "RestoringChain",
    "Room",
    "SpectralDivision",
    "T60Estimate",
    "TailSuppression",
    "align_sweep",
    "t60_ratio",
]


def __getattr__(name: str) -> Any:
    if name != "T60Estimate":  # its estimator is built from these stages
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return pkgutil.resolve_name("ddsp_dereverb.blind_t60.estimator:T60Estimate")
