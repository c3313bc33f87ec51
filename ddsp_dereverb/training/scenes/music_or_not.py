"""Stretches of music alone, beside stretches of speech or noise, labelled sample by sample."""

import random
from dataclasses import dataclass

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.simulation import mishaps, sounds
from ddsp_dereverb.simulation.rooms import log_uniform
from ddsp_dereverb.simulation.sequencer import electronic_music
from ddsp_dereverb.training.corpus import load
from ddsp_dereverb.training.noises import place_noise
from ddsp_dereverb.training.scenes.base import Item, RoomScene, add_noise
from ddsp_dereverb.training.sources import Sources, at_level


@dataclass
class MusicOrNot(RoomScene):
    """The target is 1 in music with no speech. `data.backgrounds` must hold nothing but music.

    `changing` is the share of items that go from one kind of sound to another.
    """

    changing: float = 0.4

    def instruments(
        self, sources: Sources, seconds: float, rate: int, rng: random.Random
    ) -> Tensor:
        kind = rng.random()
        if kind < 0.52 and sources.backgrounds:
            piece = load(sources.backgrounds.pick(rng), rate)
            return sources.varied(piece.mean(0, keepdim=True), seconds, rate, rng, voice=False)
        if kind < 0.64:
            return sources.beat(seconds, rate, rng)
        if kind < 0.88:
            return at_level(electronic_music(seconds, rate, rng)[None], -26)
        return at_level(sounds.synthetic_music(seconds, rate, rng)[:1], -26)

    def music(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Tensor:
        music = self.instruments(sources, seconds, rate, rng)
        if rng.random() < 0.35:
            music = music + log_uniform(rng, 0.3, 1) * self.instruments(sources, seconds, rate, rng)
        if rng.random() < 0.15:
            song = at_level(sounds.synthetic_song(seconds, rate, rng)[None], -26)
            music = song + rng.choice((0, 0.5, 1, 1.5)) * music
        if rng.random() < 0.2:
            music = at_level((music / (music.std() + 1e-9) * log_uniform(rng, 0.5, 5)).tanh(), -26)
        return music

    def speech(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Tensor:
        if rng.random() < 0.05:  # or anything that sounds made-up would count as music
            return at_level(sounds.synthetic_voice(seconds, rate, rng)[None], -26)
        return sources.voice(seconds, rate, rng)

    def in_room(self, sound: Tensor, sources: Sources, rate: int, rng: random.Random) -> Tensor:
        return at_level(
            convolve(sound, self.response(sources, rate, rng))[:, : sound.shape[-1]], -26
        )

    def stretch(
        self, sources: Sources, seconds: float, rate: int, rng: random.Random
    ) -> tuple[Tensor, float]:
        """A sound and its label."""
        kind = rng.random()
        noise = 0.05 * place_noise(sources, seconds, rate, rng, music=False)
        if kind < 0.18:
            return noise, 0.0
        is_music = kind < 0.55
        sound = (self.music if is_music else self.speech)(sources, seconds, rate, rng)
        if rng.random() < (0.35 if is_music else 0.75):
            sound = self.in_room(sound, sources, rate, rng)
        if not is_music and rng.random() < 0.5:
            sound = sound + self.music(sources, seconds, rate, rng) * log_uniform(rng, 0.1, 1.4)
        snr_db = rng.uniform(3, 50) if is_music else rng.uniform(-5, 40)
        return sound + noise * 10 ** (-snr_db / 20), float(is_music)

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        heard, label = self.stretch(sources, seconds, rate, rng)
        target = torch.full_like(heard, label)
        if rng.random() < self.changing:
            other, label = self.stretch(sources, seconds, rate, rng)
            time = torch.arange(heard.shape[-1]) / rate - rng.uniform(0.25, 0.75) * seconds
            after = (0.5 + time / log_uniform(rng, 0.01, 0.5)).clamp(0, 1)
            heard = heard.lerp(other * log_uniform(rng, 0.3, 3), after)
            target = target.masked_fill(time > 0, label)
        if rng.random() < 0.25:
            heard = mishaps.small_microphone(heard, rate, rng)
        if rng.random() < 0.2:
            heard = heard * mishaps.automatic_gain(heard, rate, rng)
        return {"input": add_noise(heard, rate, rng.uniform(*self.snr_db), rng), "target": target}
