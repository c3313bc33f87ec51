"""A room's response, and a take from a talker who sits near its spot and sways."""

import random
from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.complex_response import LEAD_SECONDS
from ddsp_dereverb.dsp.convolution import fit_length
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.sweeps import fade
from ddsp_dereverb.metrics.restoration import SPEECH_RMS
from ddsp_dereverb.simulation.rooms import DIRECT_SECONDS, log_uniform
from ddsp_dereverb.training.scenes.base import Item, Range, RoomScene, add_noise
from ddsp_dereverb.training.scenes.everyday import in_room
from ddsp_dereverb.training.sources import Sources

RESPONSE_SECONDS, RING_OUT_SECONDS = 1.2, 0.5


@dataclass
class LiveTalker(RoomScene):
    """For tuning a `RestoringChain`. The talker is `metres` from the spot of the `response`."""

    metres: Range = (0.012, 0.08)

    def with_noise(
        self, sources: Sources, heard: Tensor, target: Tensor, rate: int, rng: random.Random
    ) -> tuple[Tensor, Tensor]:
        return add_noise(heard, rate, rng.uniform(*self.snr_db), rng), target

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        voice = sources.voice(max(seconds - RING_OUT_SECONDS, 0.3), rate, rng)
        source = fit_length(fade(voice, rate // 50, rate // 50), round(seconds * rate))
        taps = self.response(sources, rate, rng)[:, : round(RESPONSE_SECONDS * rate)]
        heard, target = in_room(source, taps, rate, log_uniform(rng, *self.metres), rng)
        heard, target = self.with_noise(sources, heard, target, rate, rng)
        gain = SPEECH_RMS / rms(target)
        lead = round(LEAD_SECONDS * rate) - round(DIRECT_SECONDS * rate)
        response = fit_length(pad(taps, (lead, 0)), lead + round(RESPONSE_SECONDS * rate))
        return {"input": heard * gain, "target": target * gain, "response": response}
