"""What is done to a take before an algorithm hears it."""

from typing import NamedTuple

from torch import Tensor

from ddsp_dereverb.dsp.declip import declip
from ddsp_dereverb.dsp.levels import peak_scale, remove_offset, sounding_samples


class Tidied(NamedTuple):
    """`audio` at a peak near 1, declipped and without offset. It was divided by `scale`."""

    audio: Tensor
    scale: Tensor
    sounding: Tensor

    @property
    def gain_back(self) -> Tensor:
        """To the level that came in. It is 0 in digital silence, which so stays silent."""
        return self.sounding * self.scale


def tidied(audio: Tensor, rate: int) -> Tidied:
    sounding, scale = sounding_samples(audio), peak_scale(audio)
    return Tidied(remove_offset(declip(audio / scale, rate), sounding), scale, sounding)
