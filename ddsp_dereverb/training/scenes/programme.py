"""Speech and music in one programme: to be separated, or labelled sample by sample."""

import math
from dataclasses import dataclass
from random import Random

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import fit_length
from ddsp_dereverb.simulation import mishaps, rooms, sounds
from ddsp_dereverb.simulation.dice import Dice
from ddsp_dereverb.simulation.rooms import log_uniform
from ddsp_dereverb.simulation.sounds import electronic_music, sampled_music
from ddsp_dereverb.training.scenes.reverberant import Item, RoomScene, add_noise, through
from ddsp_dereverb.training.settings import Amount, Channels, Checked, PositiveRange, Range, Share
from ddsp_dereverb.training.sources import Sources, at_level


@dataclass
class Programme(Checked):
    """Dialogue over a background, with Paulus and Torcoli's augmentation.

    Args:
        ratio_db: Range of the dialogue's level over the background's.
        ratio_change_db, gain_db: Each is varied by up to this much, either way.
        offset: Up to this many seconds are skipped at the start.
        downmix: Share of stereo items that are mixed down to mono.
        layered, panned, roomy, wordless: Shares of items with two backgrounds, with the dialogue
            off centre, with the dialogue in a room, and with no dialogue.
    """

    unused = ("rooms", "drums", "noises", "pairs")

    channels: Channels = 2
    ratio_db: Range = (0, 10)
    ratio_change_db: Amount = 6.0
    gain_db: Amount = 6.0
    offset: Amount = 0.01
    downmix: Share = 0.33
    layered: Share = 0.0
    panned: Share = 0.0
    roomy: Share = 0.0
    wordless: Share = 0.0

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Item:
        span = seconds + self.offset
        dialogue = sources.voice(span, rate, rng).expand(2, -1)
        bed = sources.background(span, rate, rng)
        if rng.random() < self.layered:
            bed = bed + rng.uniform(0.2, 1) * sources.background(span, rate, rng).flip(0)
        if rng.random() < self.roomy:
            room = rooms.SimulatedRoom.draw(rng, (0.15, 0.7), (0, 15))
            dialogue = through(dialogue, room.response(rate, rng, 2))
        if rng.random() < self.panned:
            angle = rng.uniform(0, math.pi / 2)
            dialogue = dialogue * torch.tensor([[math.cos(angle)], [math.sin(angle)]])
        ratio = rng.uniform(*self.ratio_db) + self.ratio_change_db * rng.uniform(-1, 1)
        level = -26 + self.gain_db * rng.uniform(-1, 1)
        stems = torch.stack([at_level(dialogue, level), at_level(bed, level - ratio)])
        if rng.random() < self.wordless:
            stems[0] = 0
        if rng.random() < self.downmix or self.channels == 1:
            stems = stems.mean(1, keepdim=True).expand(-1, self.channels, -1)
        start = int(rng.random() * self.offset * rate)
        stems = fit_length(stems[..., start:], round(seconds * rate))
        return {"input": stems.sum(0), "target": stems[0]}


@dataclass
class MusicOrNot(RoomScene):
    """The target's two rows are 1 in music and in speech. `data.backgrounds` must be all music.

    `changing` is the share of items that go from one kind of sound to another. `bed_gain`
    is the amplitude of music against the speech above it.
    """

    changing: Share = 0.4
    bed_gain: PositiveRange = (0.15, 1.4)

    def instruments(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Tensor:
        kind = rng.random()
        if kind < 0.5 and sources.backgrounds:
            piece = sources.backgrounds.sound(rng, rate)
            return sources.varied(piece.mean(0, keepdim=True), seconds, rate, rng, voice=False)
        if kind < 0.58:
            return sources.beat(seconds, rate, rng)
        if kind < 0.74 and sources.backgrounds:
            folders = [sources.backgrounds, sources.backgrounds, sources.noises, sources.drums]
            picked = rng.choices([folder for folder in folders if folder], k=rng.randint(2, 4))
            samples = [folder.sound(rng, rate)[0] for folder in picked]
            return at_level(sampled_music(samples, seconds, rate, rng)[None], -26)
        if kind < 0.91:
            return at_level(electronic_music(seconds, rate, rng)[None], -26)
        return at_level(sounds.synthetic_music(seconds, rate, rng)[:1], -26)

    def music(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Tensor:
        music = self.instruments(sources, seconds, rate, rng)
        if rng.random() < 0.3:
            music = music + log_uniform(rng, 0.3, 1) * self.instruments(sources, seconds, rate, rng)
        if rng.random() < 0.1:
            song = at_level(sounds.synthetic_song(seconds, rate, rng)[None], -26)
            music = song + rng.choice((0, 0.5, 1, 1.5)) * music
        if rng.random() < 0.2:
            music = at_level((music / (music.std() + 1e-9) * log_uniform(rng, 0.5, 5)).tanh(), -26)
        return music

    def alone(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Tensor:
        """Music that nobody talks over."""
        return self.music(sources, seconds, rate, rng)

    def speech(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Tensor:
        if rng.random() < 0.05:  # or anything that sounds made-up would count as music
            return at_level(sounds.synthetic_voice(seconds, rate, rng)[None], -26)
        return sources.voice(seconds, rate, rng)

    def in_room(self, sound: Tensor, sources: Sources, rate: int, rng: Random) -> Tensor:
        return at_level(through(sound, self.response(sources, rate, rng)), -26)

    def stretch(
        self, sources: Sources, seconds: float, rate: int, rng: Random
    ) -> tuple[Tensor, Tensor]:
        """A sound and its two labels."""
        kind = rng.random()
        has_music, has_speech = 0.22 <= kind < 0.76, kind >= 0.57
        labels = torch.tensor([[has_music], [has_speech]]).float()
        if not has_music and not has_speech:
            return 0.05 * sources.unlooped_noise(seconds, rate, rng), labels
        sound = (self.speech if has_speech else self.alone)(sources, seconds, rate, rng)
        if rng.random() < (0.7 if has_speech else 0.3):
            sound = self.in_room(sound, sources, rate, rng)
        if has_music and has_speech:
            bed = self.music(sources, seconds, rate, rng)
            sound = sound + bed * log_uniform(rng, *self.bed_gain)
        if rng.random() < (0.3 if has_music else 0.85):
            snr_db = rng.uniform(5, 35) if has_music else rng.uniform(-5, 30)
            sound = sound + sources.unlooped_noise(seconds, rate, rng) * 10 ** (-1.3 - snr_db / 20)
        return sound, labels

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Item:
        heard, labels = self.stretch(sources, seconds, rate, rng)
        target = labels.expand(2, heard.shape[-1])
        if rng.random() < self.changing:
            other, labels = self.stretch(sources, seconds, rate, rng)
            time = torch.arange(heard.shape[-1]) / rate - rng.uniform(0.25, 0.75) * seconds
            after = (0.5 + time / log_uniform(rng, 0.01, 0.5)).clamp(0, 1)
            heard = heard.lerp(other * log_uniform(rng, 0.3, 3), after)
            target = labels.where(time > 0, target)
        if rng.random() < 0.25:
            heard = mishaps.small_microphone(heard, rate, Dice.of(rng))
        if rng.random() < 0.2:
            heard = heard * mishaps.automatic_gain(heard, rate, Dice.of(rng))
        return {"input": add_noise(heard, rate, rng.uniform(*self.snr_db), rng), "target": target}


@dataclass
class SongOrTalk(MusicOrNot):
    """A song counts as music with no speech. `data.singing` holds singers, with a band or none.

    `songs` is the share of the music that has a voice. A rapper is told from a presenter by the
    band alone, which is about as loud as the one, and stays under the other by `bed_gain`.
    """

    songs: Share = 0.55
    bed_gain: PositiveRange = (0.05, 0.5)

    def vocoded(
        self, sources: Sources, seconds: float, rate: int, rng: Random, sung: bool
    ) -> Tensor:
        voice = sources.voice(seconds, rate, rng)[0]
        return at_level(sounds.revoiced(voice, rate, rng, sung)[None], -26)

    def speech(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Tensor:
        if rng.random() < 0.15:
            return self.vocoded(sources, seconds, rate, rng, sung=False)
        return super().speech(sources, seconds, rate, rng)

    def alone(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Tensor:
        if rng.random() >= self.songs:
            return self.music(sources, seconds, rate, rng)
        kind = rng.random()
        if raps := kind < 0.2:
            voice = sources.voice(seconds, rate, rng)
        elif kind < 0.5 and sources.singing:
            piece = sources.singing.sound(rng, rate).mean(0, keepdim=True)
            voice = sources.varied(piece, seconds, rate, rng, voice=False)
        else:
            voice = self.vocoded(sources, seconds, rate, rng, sung=True)
            if rng.random() < 0.2:
                voice = voice + self.vocoded(sources, seconds, rate, rng, sung=True) / 2
        if rng.random() < 0.5:
            voice = voice * mishaps.automatic_gain(voice, rate, Dice.of(rng))
        if rng.random() < 0.6:
            voice = voice + rng.random() * self.in_room(voice, sources, rate, rng)
        band = log_uniform(rng, 0.7 if raps else 0.2, 2.5) * (raps or rng.random() < 0.8)
        song = at_level(voice, -26) + band * self.music(sources, seconds, rate, rng)
        return at_level(song, -26)
