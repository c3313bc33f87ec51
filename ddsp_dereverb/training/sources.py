"""Random dry sounds, backgrounds and rooms: from folders where given, and generated otherwise."""

import math
import random
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.convolution import convolve, fast_size, fit_length
from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.dsp.stft import bin_frequencies
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.simulation import rooms, sounds
from ddsp_dereverb.simulation.dice import Dice, at_level
from ddsp_dereverb.simulation.mishaps import hiss, hum, rumble, split_direct, tail_elsewhere
from ddsp_dereverb.training.corpus import Corpus, Piece, load
from ddsp_dereverb.training.mixing import from_onset, without_lead_in
from ddsp_dereverb.training.pauses import Pauses


def excerpt(audio: Tensor, samples: int, rate: int, rng: random.Random, gap: float) -> Tensor:
    """A random stretch. Audio that is too short comes round again after `gap` seconds."""
    place = rng.random()
    if audio.shape[-1] >= samples:
        return audio[:, round(place * (audio.shape[-1] - samples)) :][:, :samples]
    cycle = pad(audio, (0, round(gap * rate)))
    cycle = cycle.repeat(1, math.ceil(samples / cycle.shape[-1]) + 1)
    return cycle[:, round(place * audio.shape[-1]) :][:, :samples]


def replay(audio: Tensor, samples: int, rate: int, gains_db: list[float], cut_hz: float) -> Tensor:
    """Play all of `audio` in `samples`, equalised and without rumble below `cut_hz`."""
    hz = bin_frequencies(samples, rate, audio)
    gain = over_log_frequency(torch.tensor(gains_db), rooms.BANDS_HZ, hz)
    gain = (gain * (math.log(10) / 20)).exp() * (1 + (cut_hz / hz.clamp(min=1)) ** 8).rsqrt()
    return torch.fft.irfft(fit_length(torch.fft.rfft(audio), len(hz)) * gain, samples)


def from_direct_sound(taps: Tensor, rate: int, piece: Piece, rng: random.Random) -> Tensor:
    """A new tensor that starts 2 ms before it. A piece `elsewhere` gets other reflections."""
    if not taps[0].any():
        raise FileError(piece.path, "silent", "is silent", "remove it from the rooms")
    taps = from_onset(taps, rate)
    if not piece.elsewhere:
        return taps.clone()
    direct, tail = split_direct(taps, rate)
    return direct + tail_elsewhere(tail, rate, rng)


@dataclass
class Sources:
    """Each method draws `(channel, time)` audio. `augment` varies the speed and the timbre."""

    speech: Corpus
    rooms: Corpus
    backgrounds: Corpus
    drums: Corpus
    pairs: Corpus
    augment: bool
    noises: Corpus = field(default_factory=Corpus)
    singing: Corpus = field(default_factory=Corpus)
    takes: Pauses = field(default_factory=Pauses)

    def varied(
        self, audio: Tensor, seconds: float, rate: int, rng: random.Random, voice: bool
    ) -> Tensor:
        speed, depth_db = (1.18, 2.5) if voice else (1.5, 4.0)
        if not self.augment:
            speed, depth_db = 1.0, 0.0
        samples, stretch = round(seconds * rate), rooms.log_uniform(rng, 1 / speed, speed)
        size = fast_size(samples)
        part = excerpt(audio, fast_size(round(size * stretch)), rate, rng, rng.uniform(0, 0.4))
        gains = rooms.random_gains_db(rng, depth_db, rng.gauss(0, depth_db / 3))
        cut_hz = rng.uniform(45, 90) if voice else 15
        return at_level(replay(part, size, rate, gains, cut_hz)[:, :samples], -26)

    def voice(self, seconds: float, rate: int, rng: random.Random) -> Tensor:
        if not self.speech:
            return at_level(sounds.synthetic_voice(seconds, rate, rng)[None], -26)
        speech = without_lead_in(load(self.speech.pick(rng, rate), rate)[:1], rate)
        return self.varied(speech, seconds, rate, rng, voice=True)

    def beat(self, seconds: float, rate: int, rng: random.Random) -> Tensor:
        kit = [
            self.drums.sound(rng, rate)[0] if self.drums else sounds.synthetic_hit(rate, rng)
            for _ in range(4)
        ]
        return at_level(sounds.drum_pattern(kit, seconds, rate, rng)[None], -26)

    def background(self, seconds: float, rate: int, rng: random.Random) -> Tensor:
        """Stereo music, ambience or effects."""
        kind = rng.random()
        if self.backgrounds and (kind < 0.88 or not self.augment):
            audio = self.backgrounds.sound(rng, rate)
            bed = self.varied(audio, seconds, rate, rng, voice=False)
            if len(bed) == 1 and self.augment and rng.random() < 0.6:
                # The same sound at another moment stands in for a diffuse field.
                other = bed.roll(round(rng.uniform(0.2, 0.8) * bed.shape[-1]), -1)
                bed = bed + rng.uniform(0.1, 1) * torch.cat([other, -other])
            return at_level(bed.expand(2, -1), -26)
        if kind < (0.96 if self.backgrounds else 0.6):
            return at_level(sounds.synthetic_music(seconds, rate, rng), -26)
        return at_level(rooms.coloured_noise((2, round(seconds * rate)), rate, rng), -26)

    def measured_response(self, rate: int, rng: random.Random) -> Tensor:
        """One channel of a measured room, from 2 ms before its direct sound."""
        piece = self.rooms.pick(rng)
        taps = load(piece, rate)
        taps = taps[rng.randrange(2) % len(taps)][None, : 4 * rate]
        if self.augment:
            size = fast_size(taps.shape[-1] + rate // 10)
            samples = fast_size(round(size * rooms.log_uniform(rng, 0.75, 1.5)))
            taps = replay(fit_length(taps, size), samples, rate, [0.0] * len(rooms.BANDS_HZ), 1)
        taps = from_direct_sound(taps, rate, piece, rng)
        lead = round(rooms.DIRECT_SECONDS * rate)
        if self.augment:
            taps[:, 2 * lead :] *= 10 ** (rng.uniform(-6, 6) / 20)
        return taps / rooms.speech_band_gain(taps, rate)

    def crowd(self, samples: int, rate: int, rng: random.Random) -> Tensor:
        """So many voices, so far off, that no word can be made out."""
        voices = torch.zeros(1, samples)
        for _ in range(rng.randint(5, 12)):
            if self.speech:
                voice = excerpt(load(self.speech.pick(rng, rate), rate)[:1], samples, rate, rng, 0)
            else:
                voice = self.voice(samples / rate, rate, rng)
            voices += at_level(voice, rng.uniform(-5, 0))
        taps = rooms.SimulatedRoom.draw(rng, (0.4, 1.2), (-15, -5)).response(rate, rng)
        # Wrapped round, so that the room is ringing from the start.
        heard = convolve(voices, taps[:, :samples])
        heard[:, : heard.shape[-1] - samples] += heard[:, samples:]
        return heard[:, :samples]

    def made_up_noise(self, samples: int, rate: int, rng: random.Random, kind: float) -> Tensor:
        """A crowd, hum, rumble or hiss, as `kind` goes from 0.6 to 1."""
        if kind < 0.72:
            return self.crowd(samples, rate, rng)
        if kind < 0.86:
            return (hum if kind < 0.78 else rumble)(samples, rate, Dice.of(rng))
        return hiss(samples, rate, Dice.of(rng), 4.5)

    def noise(self, seconds: float, rate: int, rng: random.Random, music: bool) -> Tensor:
        """One `(1, time)` layer of noise at 0 dBFS. With `music`, backgrounds are drawn too."""
        kind = rng.random()
        if kind < 0.38 and self.noises:
            noise = self.varied(self.noises.sound(rng, rate)[:1], seconds, rate, rng, False)
        elif kind < 0.56 and music:
            noise = self.background(seconds, rate, rng)[:1]
        elif kind < 0.6 and music:
            noise = self.beat(seconds, rate, rng)
        else:
            noise = self.made_up_noise(round(seconds * rate), rate, rng, kind)
        return at_level(noise, 0)

    def unlooped_noise(self, seconds: float, rate: int, rng: random.Random) -> Tensor:
        """At 0 dBFS. Short recordings follow one another, as a loop would be a beat."""
        samples = round(seconds * rate)
        if not self.noises or rng.random() < 0.4:
            return at_level(self.made_up_noise(samples, rate, rng, rng.uniform(0.66, 1)), 0)
        parts: list[Tensor] = []
        while sum(part.shape[-1] for part in parts) < 1.6 * samples:
            sound = self.noises.sound(rng, rate)[:1]
            parts += [at_level(sound, rng.uniform(-6, 0)), torch.zeros(1, rng.randrange(rate // 4))]
        return at_level(self.varied(torch.cat(parts, -1), seconds, rate, rng, False), 0)
