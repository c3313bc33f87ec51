"""A take that is labelled with its room's decay time."""

import random
from dataclasses import dataclass

from ddsp_dereverb.blind_t60.identification import RATE, octave_bands, plain_decay_time
from ddsp_dereverb.dsp.convolution import convolve, fit_length, resample
from ddsp_dereverb.simulation import rooms
from ddsp_dereverb.training.scenes.base import Item, RoomScene, Share, add_noise
from ddsp_dereverb.training.sources import Sources


@dataclass
class LabelledDecay(RoomScene):
    """A take, and as its target the T20 of each octave of its room."""

    unused = ("backgrounds", "noises", "pairs")

    drums: Share = 0.15
    double_slope: Share = 0.3

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        taps = self.response(sources, rate, rng)
        if rng.random() < self.double_slope:
            room = rooms.SimulatedRoom.draw(rng, self.t60, (0, 12))
            slow, lead = room.response(rate, rng), round(2 * rooms.DIRECT_SECONDS * rate)
            slow[:, :lead] = 0
            length = max(slow.shape[-1], taps.shape[-1])
            taps = fit_length(taps, length) + fit_length(slow, length)
        draw = sources.beat if rng.random() < self.drums else sources.voice
        # The first second is dropped, so that the room is already ringing.
        heard = convolve(draw(seconds + 1, rate, rng), taps)[:, rate : rate + round(seconds * rate)]
        times = plain_decay_time(octave_bands(resample(taps[0], rate, RATE)), RATE, 20)
        return {"input": add_noise(heard, rate, rng.uniform(*self.snr_db), rng), "target": times}
