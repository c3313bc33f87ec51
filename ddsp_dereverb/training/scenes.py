"""Recipes that mix sources into one training or evaluation item."""

import math
import random
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ddsp_dereverb.acoustics import simulate
from ddsp_dereverb.dereverb.division import SpectralDivision
from ddsp_dereverb.dsp.convolution import convolve, fast_size, fit_length
from ddsp_dereverb.dsp.curves import interpolate, smooth_over_octaves
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.stft import bin_frequencies, power
from ddsp_dereverb.training.sources import Sources, at_level

Item = dict[str, Tensor]
Range = tuple[float, float]


class Scene(Protocol):
    """Gives `input` and `target`. Any other key is passed to the model by name."""

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item: ...


def add_noise(audio: Tensor, rate: int, snr_db: float, rng: random.Random) -> Tensor:
    noise = simulate.coloured_noise(tuple(audio.shape), rate, rng)
    return audio + noise * rms(audio) * 10 ** (-snr_db / 20)


def without_room(dry: Tensor, taps: Tensor, rate: int) -> Tensor:
    """The dry sound with the broad colour and level of the first 30 ms of a response.

    A listener cannot tell that colour from the voice's own, so a network is not asked to.
    """
    window = fit_length(taps, round(0.032 * rate)) * torch.cos(
        torch.linspace(0, math.pi / 2, round(0.032 * rate))
    )
    colour = smooth_over_octaves(power(torch.fft.rfft(window)), 1.5, least_bins=4).sqrt()
    size = fast_size(dry.shape[-1] + rate // 20)
    early_hz, hz = (bin_frequencies(n, rate, dry) for n in (window.shape[-1], size))
    shaped = torch.fft.irfft(torch.fft.rfft(dry, size) * interpolate(colour, early_hz, hz), size)
    return shaped.roll(round(simulate.DIRECT_SECONDS * rate), -1)[:, : dry.shape[-1]]


@dataclass
class RoomScene:
    """The ranges that rooms and noise are drawn from. `measured` is the share of measured rooms."""

    t60: Range = (0.2, 1.3)
    drr_db: Range = (-10, 12)
    snr_db: Range = (28, 58)
    measured: float = 0.2

    def response(self, sources: Sources, rate: int, rng: random.Random) -> Tensor:
        if rng.random() < self.measured and sources.rooms:
            return sources.measured_response(rate, rng)
        return simulate.SimulatedRoom.draw(rng, self.t60, self.drr_db).response(rate, rng)


@dataclass
class Reverberant(RoomScene):
    """One microphone in a room, and the same sound without the room or the noise.

    `dry`, `drums` and `music` are the shares of items with no room, of drums, and of music, which
    mostly comes with a room of its own and is to be left alone. `inverted` is the share that has
    been through the inverse of a slightly stale response, and so rings before and after each sound.
    """

    dry: float = 0.1
    drums: float = 0.05
    music: float = 0.05
    inverted: float = 0.0

    def invert(self, heard: Tensor, taps: Tensor, rate: int, rng: random.Random) -> Tensor:
        taps, lead = taps[:, :rate], round(simulate.DIRECT_SECONDS * rate)
        other = simulate.SimulatedRoom.draw(rng, (0.3, 0.9), (0, 0)).response(rate, rng)
        error = fit_length(other, taps.shape[-1])
        error[:, : 2 * lead] = 0
        error *= simulate.speech_band_gain(taps, rate) * 10 ** (rng.uniform(-40, -14) / 20)
        division = SpectralDivision(simulate.log_uniform(rng, 1e-3, 5e-2)).requires_grad_(False)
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


@dataclass
class Programme:
    """Dialogue over a background, with Paulus and Torcoli's augmentation.

    Args:
        ratio_db: Range of the dialogue's level over the background's.
        ratio_change_db, gain_db: Each is varied by up to this much, either way.
        offset: Up to this many seconds are skipped at the start.
        downmix: Share of stereo items that are mixed down to mono.
        layered, panned, roomy, wordless: Shares of items with two backgrounds, with the dialogue
            off centre, with the dialogue in a room, and with no dialogue.
    """

    channels: int = 2
    ratio_db: Range = (0, 10)
    ratio_change_db: float = 6.0
    gain_db: float = 6.0
    offset: float = 0.01
    downmix: float = 0.33
    layered: float = 0.0
    panned: float = 0.0
    roomy: float = 0.0
    wordless: float = 0.0

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        span = seconds + self.offset
        dialogue = sources.voice(span, rate, rng).expand(2, -1)
        bed = sources.background(span, rate, rng)
        if rng.random() < self.layered:
            bed = bed + rng.uniform(0.2, 1) * sources.background(span, rate, rng).flip(0)
        if rng.random() < self.roomy:
            room = simulate.SimulatedRoom.draw(rng, (0.15, 0.7), (0, 15))
            dialogue = convolve(dialogue, room.response(rate, rng, 2))[:, : bed.shape[-1]]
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
