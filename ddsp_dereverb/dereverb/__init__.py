"""The stages of dereverberation, each a differentiable module."""

from ddsp_dereverb.dereverb.chain import Cleaned
from ddsp_dereverb.dereverb.decay import BinT60, DecayMatrix, OverallDecay
from ddsp_dereverb.dereverb.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.division import SpectralDivision
from ddsp_dereverb.dereverb.mar import MAR
from ddsp_dereverb.dereverb.online import OnlineMAR
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dereverb.t60 import T60Estimate
from ddsp_dereverb.dereverb.tail import TailSuppression

__all__ = [
    "MAR",
    "BinT60",
    "Cleaned",
    "DecayMatrix",
    "DecayedDeconvolution",
    "OnlineMAR",
    "OverallDecay",
    "Room",
    "SpectralDivision",
    "T60Estimate",
    "TailSuppression",
]
