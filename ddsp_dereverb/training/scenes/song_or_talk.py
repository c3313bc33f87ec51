"""Music that may have a singer or a rapper, against talk that may have music under it."""

import random
from dataclasses import dataclass

from torch import Tensor

from ddsp_dereverb.simulation import mishaps
from ddsp_dereverb.simulation.rooms import log_uniform
from ddsp_dereverb.simulation.singing import revoiced
from ddsp_dereverb.training.corpus import load
from ddsp_dereverb.training.scenes.base import Range, Share
from ddsp_dereverb.training.scenes.music_or_not import MusicOrNot
from ddsp_dereverb.training.sources import Sources, at_level


@dataclass
class SongOrTalk(MusicOrNot):
    """A song counts as music with no speech. `data.singing` holds singers, with a band or none.

    `songs` is the share of the music that has a voice. A rapper is told from a presenter by the
    band alone, which is about as loud as the one, and stays under the other by `bed_gain`.
    """

    songs: Share = 0.55
    bed_gain: Range = (0.05, 0.5)

    def vocoded(
        self, sources: Sources, seconds: float, rate: int, rng: random.Random, sung: bool
    ) -> Tensor:
        return at_level(revoiced(sources.voice(seconds, rate, rng)[0], rate, rng, sung)[None], -26)

    def speech(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Tensor:
        if rng.random() < 0.15:
            return self.vocoded(sources, seconds, rate, rng, sung=False)
        return super().speech(sources, seconds, rate, rng)

    def alone(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Tensor:
        if rng.random() >= self.songs:
            return self.music(sources, seconds, rate, rng)
        kind = rng.random()
        if raps := kind < 0.2:
            voice = sources.voice(seconds, rate, rng)
        elif kind < 0.5 and sources.singing:
            piece = load(sources.singing.pick(rng), rate).mean(0, keepdim=True)
            voice = sources.varied(piece, seconds, rate, rng, voice=False)
        else:
            voice = self.vocoded(sources, seconds, rate, rng, sung=True)
            if rng.random() < 0.2:
                voice = voice + self.vocoded(sources, seconds, rate, rng, sung=True) / 2
        if rng.random() < 0.5:
            voice = voice * mishaps.automatic_gain(voice, rate, rng)
        if rng.random() < 0.6:
            voice = voice + rng.random() * self.in_room(voice, sources, rate, rng)
        band = log_uniform(rng, 0.7 if raps else 0.2, 2.5) * (raps or rng.random() < 0.8)
        song = at_level(voice, -26) + band * self.music(sources, seconds, rate, rng)
        return at_level(song, -26)
