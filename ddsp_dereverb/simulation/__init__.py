"""Rooms, voices and noise that are made up, for training, tests and the demo."""

from ddsp_dereverb.simulation.parametric import ParametricRoom
from ddsp_dereverb.simulation.rooms import SimulatedRoom
from ddsp_dereverb.simulation.sounds import synthetic_voice

__all__ = ["ParametricRoom", "SimulatedRoom", "synthetic_voice"]
