"""Rate-independent networks."""

from ddsp_dereverb.networks.decay_time import DecayTimeNetwork
from ddsp_dereverb.networks.live import LiveNetwork
from ddsp_dereverb.networks.masking import MaskNetwork
from ddsp_dereverb.networks.music import MusicNetwork
from ddsp_dereverb.networks.restoration import RestorationNetwork

__all__ = ["DecayTimeNetwork", "LiveNetwork", "MaskNetwork", "MusicNetwork", "RestorationNetwork"]
