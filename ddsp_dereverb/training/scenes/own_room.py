"""Dry speech in a user's room, under the noise of their own takes."""

import random
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.reductions import Reductions
from ddsp_dereverb.simulation.rooms import coloured_noise
from ddsp_dereverb.training.scenes.base import Range, Share
from ddsp_dereverb.training.scenes.live_talker import LiveTalker
from ddsp_dereverb.training.sources import Sources, at_level


@dataclass
class OwnRoom(LiveTalker):
    """For adapting a `RestoringChain` to `data.rooms` and to the pauses of `data.takes`.

    The noise is `louder_db` above its level in the takes. Where they hold no voice to measure
    that by, it lies `snr_db` below the voice.
    """

    unused = ("backgrounds", "drums", "noises", "pairs")
    wanted: ClassVar = {
        "speech": "any dry speech, as tuning on generated voices can harm real ones",
        "rooms": "the room's profile",
        "takes": "recordings from the room, for the noise in their pauses",
    }

    measured: Share = 1.0
    metres: Range = (0.01, 1.0)
    louder_db: Range = (-6, 6)

    def response(self, sources: Sources, rate: int, rng: random.Random) -> Tensor:
        """Unvaried, since this very room is to be learnt."""
        return super().response(replace(sources, augment=False), rate, rng)

    def with_noise(
        self, sources: Sources, heard: Tensor, target: Tensor, rate: int, rng: random.Random
    ) -> tuple[Tensor, Tensor]:
        if sources.takes:
            noise, snr_db = sources.takes.noise(heard.shape[-1], rate, rng)
        else:
            noise, snr_db = coloured_noise(tuple(heard.shape), rate, rng), None
        snr_db = rng.uniform(*self.snr_db) if snr_db is None else snr_db
        noise = at_level(noise, rng.uniform(*self.louder_db) - snr_db) * rms(heard)
        # The chain leaves this trace by design. Asked for none, it would stop finding the noise.
        return heard + noise, target + Reductions().gains[1] * noise
