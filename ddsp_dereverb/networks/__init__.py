"""Rate-independent networks."""

from ddsp_dereverb.networks.masking import MaskNetwork

__all__ = ["MaskNetwork"]
