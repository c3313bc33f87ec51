"""A sound in a room, and the same sound without it."""

import random
from dataclasses import dataclass

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.ciba.division import SpectralDivision
from ddsp_dereverb.dsp.convolution import convolve, fast_size, fit_length
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.simulation import rooms
from ddsp_dereverb.training.scenes.base import Item, RoomScene, Share, add_noise, without_room
from ddsp_dereverb.training.sources import Sources


@dataclass
class Reverberant(RoomScene):
    """One microphone in a room, and the same sound without the room or the noise.

    `dry`, `drums` and `music` are the shares of items with no room, of drums, and of music, which
    mostly comes with a room of its own and is to be left alone. `inverted` is the share that has
    been through the inverse of a slightly stale response, and so rings before and after each sound.
    """

    unused = ("noises", "pairs")

    dry: Share = 0.1
    drums: Share = 0.05
    music: Share = 0.05
    inverted: Share = 0.0

    def invert(self, heard: Tensor, taps: Tensor, rate: int, rng: random.Random) -> Tensor:
        taps, lead = taps[:, :rate], round(rooms.DIRECT_SECONDS * rate)
        other = rooms.SimulatedRoom.draw(rng, (0.3, 0.9), (0, 0)).response(rate, rng)
        error = fit_length(other, taps.shape[-1])
        error[:, : 2 * lead] = 0
        error *= rooms.speech_band_gain(taps, rate) * 10 ** (rng.uniform(-40, -14) / 20)
        division = SpectralDivision(rooms.log_uniform(rng, 1e-3, 5e-2)).requires_grad_(False)
        size = fast_size(heard.shape[-1] + rate)
        gain = division.gain(taps + error, size, rate, lead, None)
        return torch.fft.irfft(torch.fft.rfft(heard, size) * gain, size)[:, : heard.shape[-1]]

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        kind, samples = rng.random(), round(seconds * rate)
        if kind < self.music:
            music = sources.background(seconds, rate, rng)[:1]
            return {"input": music, "target": music}
        draw = sources.beat if kind < self.music + self.drums else sources.voice
        source = draw(seconds, rate, rng)
        if sources.augment and rng.random() < 0.25:
            # The source stops, so that the room is heard ringing out on its own.
            stop = round(rng.uniform(0.65, 0.9) * samples)
            source = source * ((stop - torch.arange(samples)) / (0.03 * rate)).clamp(0, 1)
        if rng.random() < self.dry:
            heard, target = add_noise(source, rate, rng.uniform(45, 100), rng), source
        else:
            taps = self.response(sources, rate, rng)
            heard = add_noise(convolve(source, taps), rate, rng.uniform(*self.snr_db), rng)
            if rng.random() < self.inverted:
                both = torch.cat([heard, fit_length(taps, heard.shape[-1])])
                heard, taps = self.invert(both, taps, rate, rng).split(1)
            heard, target = heard[:, :samples], without_room(source, taps, rate)
        gain = 0.05 / (rms(heard) + 1e-9)
        if sources.augment and rng.random() < 0.08:
            gain = gain * (torch.arange(samples) < rng.uniform(0.7, 0.95) * samples)
        return {"input": heard * gain, "target": target * gain}
