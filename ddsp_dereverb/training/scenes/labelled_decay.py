"""A take that is labelled with its room's decay time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ddsp_dereverb.blind_t60.identification import plain_decay_time
from ddsp_dereverb.dsp.bands import band_filter
from ddsp_dereverb.dsp.convolution import convolve, fit_length, resample
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.networks.decay_time import OCTAVES_HZ
from ddsp_dereverb.simulation import mishaps, rooms
from ddsp_dereverb.simulation.dice import Dice
from ddsp_dereverb.simulation.mishaps import split_direct
from ddsp_dereverb.simulation.rooms import log_uniform
from ddsp_dereverb.training.scenes.reverberant import Item, RoomScene
from ddsp_dereverb.training.settings import Amount, Range, Share
from ddsp_dereverb.training.sources import Sources, at_level, excerpt

# The least rate that holds all of the 4 kHz octave.
LABEL_RATE = 16_000
KEPT_SHARES = {"room": 1, "voice": 0.5, "beat": 0.05, "place": 0.1, "hiss": 0.05}


def denoised(heard: Tensor, noise: Tensor, rate: int, rng: Random) -> Tensor:
    """After a denoiser that knows the noise's mean or, as learnt ones do, follows it.

    Some also take a part of the room's tail for noise.
    """
    transform = STFT(0.032, 0.016, "sine")
    spectra = transform(torch.cat([heard, noise]), rate)
    reach = (rng.randint(0, 3), rng.randint(0, 2))
    density, unwanted = avg_pool2d(power(spectra), [2 * each + 1 for each in reach], 1, reach)
    if rng.random() < 0.5:
        unwanted = unwanted.mean(-1, keepdim=True)
    unwanted = unwanted * log_uniform(rng, 0.8, 4)
    if rng.random() < 0.25:
        unwanted = unwanted + log_uniform(rng, 0.02, 0.3) * pad(density, (5, -5))
    gain = (1 - unwanted / (density + 1e-18)).clamp(min=1e-6) ** rng.uniform(0.5, 1.5)
    gain = gain.clamp(min=log_uniform(rng, 0.01, 0.3))
    return transform.inverse(spectra[:1] * gain, rate, heard.shape[-1])


@dataclass
class LabelledDecay(RoomScene):
    """A take, and as its target the T20 of each octave of its room.

    A `loud` item has the noise of a place at `loud_snr_db`, and a `device` is a small microphone
    with a compressor or clipping. Making rooms and sounds costs more than learning from them, so
    with `kept`, training mixes that many rooms with fewer voices and noises, each made once.
    """

    unused = ("pairs",)

    drums: Share = 0.15
    double_slope: Share = 0.3
    loud: Share = 0.0
    loud_snr_db: Range = (5, 25)
    device: Share = 0.0
    denoiser: Share = 0.0
    codec: Share = 0.0
    kept: Amount = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._made: dict[str, Any] = {}

    def draw(self, make: Callable[..., Any], sources: Sources, *args: Any, rng: Random) -> Any:
        """`make(sources, *args, rng)`, or in training one of the `kept` results of that."""
        count = math.ceil(self.kept * KEPT_SHARES[make.__name__])
        if not count or not sources.augment:
            return make(sources, *args, rng)
        name = f"{make.__name__} {args} {rng.randrange(count)}"
        if name not in self._made:
            self._made[name] = make(sources, *args, Random(name))
        return self._made[name]

    def room(self, sources: Sources, rate: int, rng: Random) -> tuple[Tensor, Tensor]:
        """A response, and its T20 per octave."""
        full = max(rate, LABEL_RATE)
        taps = self.response(sources, full, rng)
        direct, tail = split_direct(taps, full)
        if tail.norm() < 0.3 * direct.norm():
            # Most measured responses were taken close to the loudspeaker.
            taps = direct + tail * log_uniform(rng, 1, 5)
        if rng.random() < self.double_slope:
            slow = rooms.SimulatedRoom.draw(rng, self.t60, (0, 12)).response(full, rng)
            slow[:, : round(2 * rooms.DIRECT_SECONDS * full)] = 0
            length = max(slow.shape[-1], taps.shape[-1])
            taps = fit_length(taps, length) + fit_length(slow, length)
        times = plain_decay_time(band_filter(taps[0], full, OCTAVES_HZ), full, 20)
        return resample(taps, full, rate), times

    def place(self, sources: Sources, rate: int, rng: Random) -> Tensor:
        return sources.noise(10, rate, rng, music=rng.random() < 0.5)

    def hiss(self, sources: Sources, rate: int, rng: Random) -> Tensor:
        return rooms.coloured_noise((1, 10 * rate), rate, rng)

    def noise(self, sources: Sources, samples: int, rate: int, rng: Random) -> Tensor:
        """At its level beside a take of 0 dBFS."""
        layers = [(self.hiss, self.snr_db)]
        if rng.random() < self.loud:
            layers += [(self.hiss if rng.random() < 0.15 else self.place, self.loud_snr_db)]
        noise = torch.zeros(1, samples)
        for make, snr_db in layers:
            sound = self.draw(make, sources, rate, rng=rng)
            noise += at_level(excerpt(sound, samples, rate, rng, 0), -rng.uniform(*snr_db))
        return noise

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Item:
        taps, times = self.draw(self.room, sources, rate, rng=rng)
        make = Sources.beat if rng.random() < self.drums else Sources.voice
        dry, samples = self.draw(make, sources, seconds + 1, rate, rng=rng), round(seconds * rate)
        # The first second is dropped, so that the room is already ringing.
        heard = convolve(dry, taps)[:, rate : rate + samples]
        noise = self.noise(sources, samples, rate, rng) * rms(heard)
        heard = heard + noise
        if rng.random() < self.denoiser:
            heard = denoised(heard, noise, rate, rng)
        if rng.random() < self.device:
            heard = mishaps.small_microphone(heard, rate, Dice.of(rng))
            if rng.random() < 0.6:
                heard = heard * mishaps.automatic_gain(heard, rate, Dice.of(rng))
            if rng.random() < 0.2:
                heard = mishaps.clip(heard, Dice.of(rng))
        if rng.random() < self.codec:
            heard = mishaps.through_codec(heard, rate, rng)
        return {"input": heard, "target": times}
