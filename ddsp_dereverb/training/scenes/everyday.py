"""Takes as people make them, and the voice in them without its room or its noise."""

import random
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.metrics.restoration import SPEECH_RMS
from ddsp_dereverb.simulation import mishaps, rooms
from ddsp_dereverb.simulation.dice import Dice, at_level
from ddsp_dereverb.simulation.movement import (
    heard_moving,
    split_direct,
    tail_elsewhere,
)
from ddsp_dereverb.simulation.rooms import log_uniform
from ddsp_dereverb.simulation.sounds import synthetic_voice
from ddsp_dereverb.training import mixing
from ddsp_dereverb.training.mixing import RUN_UP, Conditions
from ddsp_dereverb.training.scenes.base import Item, RoomScene
from ddsp_dereverb.training.sources import Sources


def in_room(source: Tensor, taps: Tensor, rate: int, metres: float, rng: random.Random) -> Tensor:
    """Stacked: what is heard from `metres` off the spot of `taps`, and its direct sound."""
    if metres:
        sway = min(metres, 0.1) * rng.uniform(0.1, 0.6)
        heard = heard_moving(source, taps, rate, metres, sway, rng)
    else:
        heard = convolve(source, taps)[:, : source.shape[-1]]
    return torch.stack([heard, mixing.direct_sound(source, taps, rate)])


@dataclass
class Everyday(Conditions, RoomScene):
    """One microphone, in the rooms and the noise that people really record in.

    The target is aligned with the direct sound in time and phase. `inverted` is the take after the
    inverse of a more or less stale profile, or zeros.
    The fields that are single numbers are shares of the items. `call_echo` is a share of the dry
    ones, and a `spliced` item cuts to another talker, with her own room, noise and recorder.
    """

    def room(self, sources: Sources, rate: int, rng: random.Random) -> Tensor:
        if rng.random() < self.hall:
            taps = rooms.SimulatedRoom.draw(rng, (1.1, 3.0), (-10, 6)).response(rate, rng)
        else:
            taps = self.response(sources, rate, rng)
        direct, tail = split_direct(taps, rate)
        if sources.augment and tail.norm() < 0.7 * direct.norm() and rng.random() < 0.5:
            # Most measured responses were taken close to the loudspeaker.
            taps = direct + tail * log_uniform(rng, 1, 3)
        if rng.random() < self.echo:
            taps = mixing.with_echo(taps, rate, 0.4, Dice.of(rng))
        return taps / rooms.speech_band_gain(taps, rate)

    def talker(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Tensor:
        if rng.random() < self.made_up:
            voice = at_level(synthetic_voice(seconds, rate, rng)[None], -26)
        else:
            voice = sources.voice(seconds, rate, rng)
        return mixing.with_pause(voice, rate, Dice.of(rng)) if rng.random() < self.pause else voice

    def noise(
        self, sources: Sources, seconds: float, rate: int, rng: random.Random, music: bool
    ) -> Tensor:
        """At 0 dBFS. A steady floor lies under one or two other layers."""
        noise = sources.noise(seconds, rate, rng, music)
        if rng.random() < 0.4:
            noise = noise + log_uniform(rng, 0.2, 1) * sources.noise(seconds, rate, rng, music)
        floor = rooms.coloured_noise(tuple(noise.shape), rate, rng)
        return at_level(at_level(noise, rng.uniform(0, 35)) + floor, 0)

    def recorder(self, tracks: Tensor, rate: int, rng: random.Random) -> Tensor:
        """The take, its noise and its target, stacked, after a microphone and a recorder."""
        tracks = mishaps.recorded(tracks, rate, Dice.of(rng))
        if rng.random() < 0.3:
            tracks[:1] = mishaps.through_codec(tracks[:1], rate, rng)
        return tracks

    def staleness(self, taps: Tensor, rate: int, rng: random.Random) -> tuple[Tensor, float, float]:
        """A profile of the room, how far the talker is from its spot, and how far that seems."""
        other = tail_elsewhere(split_direct(taps, rate)[1], rate, rng)
        profile, metres, seems = mixing.stale(taps, other, Dice.of(rng))
        return profile, float(metres), float(seems)

    def take(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Tensor:
        """Stacked: what is heard, the target, the noise and the inverted take."""
        span, samples = seconds + RUN_UP, round(seconds * rate)
        source, guest = self.talker(sources, span, rate, rng), None
        if rng.random() < self.two_talkers:
            source, guest = mixing.taking_turns(
                source, sources.voice(span, rate, rng), rate, Dice.of(rng)
            )
        dry, wordless, profile = rng.random() < self.dry, rng.random() < self.wordless, None
        if dry:
            heard = target = source if guest is None else source + guest
            if rng.random() < self.call_echo:
                taps = mixing.with_echo(
                    pad(torch.ones(1, 1), (0, rate // 100)), rate, 0.5, Dice.of(rng)
                )
                heard = convolve(heard, taps)[:, : heard.shape[-1]]
        else:
            taps, metres = self.room(sources, rate, rng), 0.05 * (rng.random() < self.moving)
            if rng.random() < self.profiled:
                profile, metres, seems = self.staleness(taps, rate, rng)
            heard, target = in_room(source, taps, rate, metres, rng)
            if guest is not None:
                heard, target = torch.stack([heard, target]) + in_room(guest, taps, rate, 1.0, rng)

        # Those who measure their room mostly record in quiet, and with a good microphone.
        careful = profile is not None and rng.random() < 0.7
        loud = wordless or (not careful and rng.random() < self.loud)
        snr_db = rng.uniform(*(self.loud_snr_db if loud else (45, 90) if dry else self.snr_db))
        noise = self.noise(sources, span, rate, rng, music=not wordless)
        if not dry and rng.random() < 0.3:
            noise = at_level(convolve(noise, taps)[:, : noise.shape[-1]], 0)
        noise = noise * rms(heard) * 10 ** (-snr_db / 20) + self.knocks(heard, target, rate, rng)
        tracks = torch.cat([heard + noise, noise, target])
        if not careful and rng.random() < self.device:
            tracks = self.recorder(tracks, rate, rng)
        tracks = tracks * (SPEECH_RMS / (rms(tracks[2:]) + 0.1 * rms(tracks[:1]) + 1e-9))
        heard, noise, target = tracks.split(1)
        if wordless:
            heard, target = noise, torch.zeros_like(target)
        inverted = torch.zeros_like(heard)
        if profile is not None:
            inverted = mixing.invert(heard, profile, rate, torch.tensor(seems), Dice.of(rng))
        # The first part of the take, or the last, which starts in the middle of a sound.
        start = rng.choice((0, heard.shape[-1] - samples))
        return torch.cat([heard, target, noise, inverted])[:, start : start + samples]

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        tracks, samples = self.take(sources, seconds, rate, rng), round(seconds * rate)
        if rng.random() < self.spliced:
            guest = replace(self, profiled=0).take(sources, seconds, rate, rng)
            tracks[3] = 0  # the network is given an inverted take for a whole block, or none
            tracks = mixing.spliced(tracks, guest, rate, Dice.of(rng))
        if sources.augment and rng.random() < 0.04:
            tracks = tracks * (torch.arange(samples) < rng.uniform(0.7, 0.95) * samples)
        names = ("input", "target", "target_noise", "inverted")
        return dict(zip(names, tracks.split(1), strict=True))
