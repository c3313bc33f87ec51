"""Scores of a result, with or without a reference."""

from ddsp_dereverb.metrics.acoustic import C50Loss, EnergyDecayLoss, T60Loss, energy_decay
from ddsp_dereverb.metrics.intrusive import align, si_sdr, si_sir_sar, spectral_distance
from ddsp_dereverb.metrics.perceptual import pesq_score, predicted_opinion, srmr, stoi_score
from ddsp_dereverb.metrics.timbre import colouring

__all__ = [
    "C50Loss",
    "EnergyDecayLoss",
    "T60Loss",
    "align",
    "colouring",
    "energy_decay",
    "pesq_score",
    "predicted_opinion",
    "si_sdr",
    "si_sir_sar",
    "spectral_distance",
    "srmr",
    "stoi_score",
]
