"""`inverse`: one fixed filter that divides by the room's response, phase included."""

from torch import Tensor

from ddsp_dereverb.dereverb.methods.base import Cleaned, Method, Stages
from ddsp_dereverb.dsp.levels import remove_offset


class InverseMethod(Method):
    name = "inverse"
    uses_room = needs_room = True
    shipped_linear: str | None = "inverse"

    def clean(self, stages: Stages, audio: Tensor, rate: int) -> Cleaned:
        assert stages.room is not None
        calibration = stages.room.calibration(self.response, rate, audio)
        return Cleaned.by(self.name, stages.linear.divide(remove_offset(audio), calibration, rate))
