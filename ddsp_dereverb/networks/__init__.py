"""Rate-independent networks."""

from ddsp_dereverb.networks.decay_time import DecayTimeNetwork
from ddsp_dereverb.networks.masking import MaskNetwork

__all__ = ["DecayTimeNetwork", "MaskNetwork"]
