"""Signal processing sized in seconds and hertz."""

from ddsp_dereverb.dsp.curves import Curve
from ddsp_dereverb.dsp.levels import avoid_clipping, match_level
from ddsp_dereverb.dsp.stft import STFT, InverseSTFT
from ddsp_dereverb.dsp.sweeps import CepstralResponse, ExponentialSweep, LinearChirp

__all__ = [
    "STFT",
    "CepstralResponse",
    "Curve",
    "ExponentialSweep",
    "InverseSTFT",
    "LinearChirp",
    "avoid_clipping",
    "match_level",
]
