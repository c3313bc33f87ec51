"""A sound in a room that was not measured, from a plain one to takes as people make them."""

import math
from dataclasses import dataclass, replace
from random import Random
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.metrics.restoration import SPEECH_RMS
from ddsp_dereverb.simulation import mishaps, rooms
from ddsp_dereverb.simulation.dice import Dice, at_level
from ddsp_dereverb.simulation.mishaps import heard_moving, split_direct, tail_elsewhere
from ddsp_dereverb.simulation.rooms import log_uniform
from ddsp_dereverb.simulation.sounds import synthetic_voice
from ddsp_dereverb.training import mixing
from ddsp_dereverb.training.corpus import load
from ddsp_dereverb.training.mixing import RUN_UP, Conditions
from ddsp_dereverb.training.settings import Checked, PositiveRange, Range, Share
from ddsp_dereverb.training.sources import Sources, from_direct_sound

Item = dict[str, Tensor]
# Reflections this soon after the direct sound belong to the target, as prediction keeps them.
EARLY_SECONDS = 0.016


class Scene(Protocol):
    """Gives `input` and `target`. Keys that start with `target` are for the losses.

    Any other key is passed by name to a model that takes it. A scene may list under `unused` the
    folders of `data` that it does not read, so that giving one brings a warning. Under `wanted` it
    may say what belongs in those that it should not go without.
    """

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Item: ...


def through(sound: Tensor, taps: Tensor) -> Tensor:
    return convolve(sound, taps)[:, : sound.shape[-1]]


def add_noise(audio: Tensor, rate: int, snr_db: float, rng: Random) -> Tensor:
    from torchaudio.functional import add_noise as mix

    # One ratio for all channels together, so that each gets the same noise level.
    noise = rooms.coloured_noise(tuple(audio.shape), rate, rng)
    mixed: Tensor = mix(audio.flatten(), noise.flatten(), torch.tensor(float(snr_db)))
    return mixed.view(audio.shape)


@dataclass
class RoomScene(Checked):
    """The ranges that rooms and noise are drawn from. `measured` is the share of measured rooms."""

    t60: PositiveRange = (0.2, 1.3)
    drr_db: Range = (-10, 12)
    snr_db: Range = (28, 58)
    measured: Share = 0.2

    def response(self, sources: Sources, rate: int, rng: Random) -> Tensor:
        if rng.random() < self.measured and sources.rooms:
            return sources.measured_response(rate, rng)
        return rooms.SimulatedRoom.draw(rng, self.t60, self.drr_db).response(rate, rng)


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

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Item:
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
                other = tail_elsewhere(split_direct(taps, rate)[1], rate, rng)
                profile = taps + log_uniform(rng, 0.01, 0.2) * other
                heard = mixing.invert(heard, profile, rate, torch.zeros(()), Dice.of(rng))
            heard, target = heard[:, :samples], mixing.direct_sound(source, taps, rate)
        gain = 0.05 / (rms(heard) + 1e-9)
        if sources.augment and rng.random() < 0.08:
            gain = gain * (torch.arange(samples) < rng.uniform(0.7, 0.95) * samples)
        return {"input": heard * gain, "target": target * gain}


@dataclass
class Ambisonic(RoomScene):
    """Four channels, and as the target their direct and early sound, which keeps its direction.

    Simulated rooms are AmbiX: a plane wave from a random direction, and a diffuse tail. Measured
    rooms keep the order of their files.
    """

    unused = ("backgrounds", "drums", "noises", "pairs")

    def response(self, sources: Sources, rate: int, rng: Random) -> Tensor:
        lead = round(rooms.DIRECT_SECONDS * rate)
        if rng.random() < self.measured and sources.rooms:
            piece = sources.rooms.pick(rng)
            taps = load(piece, rate, None)
            if len(taps) != 4:
                remedy = "give data.rooms with four channels"
                raise InputError(Message("wrong_kind", "is not B-format", remedy).about(piece.path))
            return from_direct_sound(taps[:, : 4 * rate], rate, piece, rng)
        taps = rooms.SimulatedRoom.draw(rng, self.t60, self.drr_db).response(rate, rng, 4)
        # In a diffuse field, each figure of eight has a third of the power of W.
        taps[1:] /= math.sqrt(3)
        direction = torch.tensor([rng.gauss(0, 1) for _ in range(3)])
        taps[1:, lead] = direction / direction.norm()
        return taps

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Item:
        source, taps = sources.voice(seconds, rate, rng), self.response(sources, rate, rng)
        early = taps[:, : round((rooms.DIRECT_SECONDS + EARLY_SECONDS) * rate)]
        heard, target = through(source, taps), through(source, early)
        heard = add_noise(heard, rate, rng.uniform(*self.snr_db), rng)
        gain = 0.05 / (rms(heard) + 1e-9)
        return {"input": heard * gain, "target": target * gain}


def in_room(source: Tensor, taps: Tensor, rate: int, metres: float, rng: Random) -> Tensor:
    """Stacked: what is heard from `metres` off the spot of `taps`, and its direct sound."""
    if metres:
        sway = min(metres, 0.1) * rng.uniform(0.1, 0.6)
        heard = heard_moving(source, taps, rate, metres, sway, rng)
    else:
        heard = through(source, taps)
    return torch.stack([heard, mixing.direct_sound(source, taps, rate)])


@dataclass
class Everyday(Conditions, RoomScene):
    """One microphone, in the rooms and the noise that people really record in.

    The target is aligned with the direct sound in time and phase. `inverted` is the take after the
    inverse of a more or less stale profile, or zeros.
    The fields that are single numbers are shares of the items. `call_echo` is a share of the dry
    ones, and a `spliced` item cuts to another talker, with her own room, noise and recorder.
    """

    def room(self, sources: Sources, rate: int, rng: Random) -> Tensor:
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

    def talker(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Tensor:
        if rng.random() < self.made_up:
            voice = at_level(synthetic_voice(seconds, rate, rng)[None], -26)
        else:
            voice = sources.voice(seconds, rate, rng)
        return mixing.with_pause(voice, rate, Dice.of(rng)) if rng.random() < self.pause else voice

    def noise(
        self, sources: Sources, seconds: float, rate: int, rng: Random, music: bool
    ) -> Tensor:
        """At 0 dBFS. A steady floor lies under one or two other layers."""
        noise = sources.noise(seconds, rate, rng, music)
        if rng.random() < 0.4:
            noise = noise + log_uniform(rng, 0.2, 1) * sources.noise(seconds, rate, rng, music)
        floor = rooms.coloured_noise(tuple(noise.shape), rate, rng)
        return at_level(at_level(noise, rng.uniform(0, 35)) + floor, 0)

    def recorder(self, tracks: Tensor, rate: int, rng: Random) -> Tensor:
        """The take, its noise and its target, stacked, after a microphone and a recorder."""
        tracks = mishaps.recorded(tracks, rate, Dice.of(rng))
        if rng.random() < 0.3:
            tracks[:1] = mishaps.through_codec(tracks[:1], rate, rng)
        return tracks

    def staleness(self, taps: Tensor, rate: int, rng: Random) -> tuple[Tensor, float, float]:
        """A profile of the room, how far the talker is from its spot, and how far that seems."""
        other = tail_elsewhere(split_direct(taps, rate)[1], rate, rng)
        profile, metres, seems = mixing.stale(taps, other, Dice.of(rng))
        return profile, float(metres), float(seems)

    def take(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Tensor:
        """Stacked: what is heard, the target, the noise and the inverted take."""
        span, samples = seconds + RUN_UP, round(seconds * rate)
        source, guest = self.talker(sources, span, rate, rng), None
        if rng.random() < self.two_talkers:
            other = sources.voice(span, rate, rng)
            source, guest = mixing.taking_turns(source, other, rate, Dice.of(rng))
        dry, wordless, profile = rng.random() < self.dry, rng.random() < self.wordless, None
        if dry:
            heard = target = source if guest is None else source + guest
            if rng.random() < self.call_echo:
                pulse = pad(torch.ones(1, 1), (0, rate // 100))
                heard = through(heard, mixing.with_echo(pulse, rate, 0.5, Dice.of(rng)))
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
            noise = at_level(through(noise, taps), 0)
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

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Item:
        tracks, samples = self.take(sources, seconds, rate, rng), round(seconds * rate)
        if rng.random() < self.spliced:
            guest = replace(self, profiled=0).take(sources, seconds, rate, rng)
            tracks[3] = 0  # the network is given an inverted take for a whole block, or none
            tracks = mixing.spliced(tracks, guest, rate, Dice.of(rng))
        if sources.augment and rng.random() < 0.04:
            tracks = tracks * (torch.arange(samples) < rng.uniform(0.7, 0.95) * samples)
        return dict(zip(mixing.TRACKS, tracks.split(1), strict=True))
