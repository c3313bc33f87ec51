"""Everyday scenes, mixed a batch at a time on the device that holds their sounds."""

import math
import random
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import check_rate, check_waveform
from ddsp_dereverb.dsp.convolution import convolve, fast_size
from ddsp_dereverb.dsp.devices import constant
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.metrics.restoration import SPEECH_RMS
from ddsp_dereverb.simulation.dice import Dice, at_level, filtered, hertz_for
from ddsp_dereverb.simulation.mishaps import (
    heard_moving,
    hiss,
    hum,
    like_a_codec,
    recorded,
    rumble,
    split_direct,
    tail_elsewhere,
)
from ddsp_dereverb.simulation.parametric import ParametricRoom, through_air
from ddsp_dereverb.simulation.rooms import BANDS_HZ, DIRECT_SECONDS
from ddsp_dereverb.simulation.sounds import synthetic_voice
from ddsp_dereverb.training import mixing
from ddsp_dereverb.training.mixing import RESPONSE_SECONDS, RUN_UP, TRACKS, Conditions
from ddsp_dereverb.training.settings import COUNT, FROM_ZERO

# Each is a clip, or a clip and how often it is drawn against the others.
Clips = Sequence[Tensor | tuple[Tensor, float]]
FINER, FRACTION = 4, 4096
MADE_UP_VOICES, CROWD = 16, 6


class Bank(nn.Module):
    """`(1, time)` clips and their weights, end to end in one buffer."""

    def __init__(self, weighted: list[tuple[Tensor, float]]) -> None:
        super().__init__()
        lengths = torch.tensor([clip.shape[-1] for clip, _ in weighted])
        shares = torch.tensor([weight for _, weight in weighted], dtype=torch.float64).cumsum(0)
        sound = torch.cat([at_level(clip, 0)[0] for clip, _ in weighted])
        self.sound = nn.Buffer(sound, persistent=False)
        self.lengths = nn.Buffer(lengths, persistent=False)
        self.starts = nn.Buffer(lengths.cumsum(0) - lengths, persistent=False)
        self.shares = nn.Buffer((shares[:-1] / shares[-1]).float(), persistent=False)

    def forward(self, samples: int, dice: Dice, gap: int | None) -> Tensor:
        """Excerpts that come round after `gap` samples, or with none whole clips and then zeros."""
        clip = torch.searchsorted(self.shares, dice.uniform())
        length, index = self.lengths.take(clip), torch.arange(samples, device=clip.device)
        if gap is not None:
            leeway = (length - samples).where(length >= samples, length)
            index = (index + (dice.uniform() * leeway).long()) % (length + gap)
        sound = self.sound.take(self.starts.take(clip) + index.minimum(length - 1))
        return sound * (index < length)


def weighed(clips: Clips) -> list[tuple[Tensor, float]]:
    """The first channel of each, on the CPU. By default, it is drawn as often as it is long."""
    pairs = []
    for number, each in enumerate(clips):
        clip, weight = each if isinstance(each, tuple) else (each, None)
        clip = torch.as_tensor(clip).detach()
        if clip.ndim not in (1, 2) or not clip.isfinite().all() or not clip.any():
            cause = f"clip {number}, shaped {tuple(clip.shape)}, is silent, not finite or not audio"
            raise InputError("bad_shape", cause, "give a list of (time,) or (channel, time) sounds")
        weight = clip.shape[-1] if weight is None else float(weight)
        FROM_ZERO.check(f"the weight of clip {number}", weight)
        pairs.append((torch.atleast_2d(clip)[:1].float().cpu(), weight))
    return pairs


def played(audio: Tensor, samples: int, speed: Tensor, gain: Tensor, pivot: int = 0) -> Tensor:
    """Filtered, and at each item's own `speed` about the sample `pivot`.

    Linear interpolation is clean enough at four times the rate, once nothing can fold over.
    """
    size = 2 * gain.shape[-1] - 2
    of_band = torch.linspace(0, 1, gain.shape[-1], device=audio.device) * speed.clamp(min=1)
    spectrum = torch.fft.rfft(audio, size) * (gain * ((1 - of_band) / 0.04).clamp(0, 1))
    fine = FINER * torch.fft.irfft(spectrum, FINER * size)
    # In whole numbers, since float32 would make late samples jitter.
    place = (torch.arange(samples, device=audio.device) - pivot) * (speed * FINER * FRACTION).long()
    index = (place // FRACTION + FINER * pivot).clamp(0, FINER * size - 2)
    return fine.gather(-1, index).lerp(fine.gather(-1, index + 1), place % FRACTION / FRACTION)


class SceneMixer(nn.Module):
    """Mixes batches of everyday takes and their dry voices, on the device that it is moved to.

    `mixer(items, seconds)` draws the speech, and `mixer.augment(audio)` takes yours. Both give the
    `rate`, and `(batch, 1, time)` audio: the `input`, its direct sound as the `target` at an RMS of
    about 0.05, the `target_noise`, and the input `inverted` by a stale profile, or zeros.
    No step depends on the size of the batch, and none waits for the device.

    Args:
        speech, noises, responses: Clips at `rate`, or `(clip, weight)` pairs. They stay in the
            device's memory. Whatever is not given is generated.
        vary: Change the speed and the timbre of the clips.
        conditions: The ranges and shares of the `Everyday` scene, such as `t60=(0.3, 0.8)`.

    Example:
        >>> mixer = SceneMixer(8000, speech=[torch.randn(40_000)], made_up=0)
        >>> mixer(4, 1.5)["input"].shape
        torch.Size([4, 1, 12000])
    """

    def __init__(
        self,
        rate: int,
        speech: Clips = (),
        noises: Clips = (),
        responses: Clips = (),
        vary: bool = True,
        **conditions: Any,
    ) -> None:
        super().__init__()
        check_rate(rate)
        self.rate, self.vary, self.of = rate, vary, Conditions(**conditions)
        voices = [(mixing.without_lead_in(x, rate), weight) for x, weight in weighed(speech)]
        if self.of.made_up or not voices:
            real, rng = sum(weight for _, weight in voices) or 1, random.Random(0)
            weight = (self.of.made_up or 1) / max(1 - self.of.made_up, 1e-6) * real / MADE_UP_VOICES
            voices += [(synthetic_voice(8, rate, rng)[None], weight) for _ in range(MADE_UP_VOICES)]
        rooms = [(mixing.from_onset(taps, rate), weight) for taps, weight in weighed(responses)]
        self.speech, self.responses = Bank(voices), Bank(rooms) if rooms else None
        self.noises = Bank(weighed(noises)) if len(noises) else None
        self.room = ParametricRoom(points_hz=BANDS_HZ, seconds=RESPONSE_SECONDS, gap=0.001)
        self.requires_grad_(False)

    def dice(self, items: int, generator: torch.Generator | None) -> Dice:
        COUNT.check("the number of items", items)
        return Dice((items, 1), generator, self.speech.sound.device)

    def drawn(self, bank: Bank, samples: int, dice: Dice, voice: bool) -> Tensor:
        """At 0 dBFS, and as `Sources.varied` changes it."""
        fastest, depth_db = ((1.18, 2.5) if voice else (1.5, 4.0)) if self.vary else (1, 0)
        audio = bank(math.ceil(fastest * samples), dice, self.rate // 5)
        hz, cut_hz = hertz_for(audio, self.rate, 0.02), dice.uniform(45, 90) if voice else 15
        gain = dice.colour(hz, depth_db, dice.normal(0, depth_db / 3))
        gain = gain * (1 + (cut_hz / hz.clamp(min=1)) ** 8).rsqrt()
        return at_level(played(audio, samples, dice.log_uniform(1 / fastest, fastest), gain), 0)

    def simulated(self, hall: Tensor, dice: Dice) -> Tensor:
        hz, lead = constant(BANDS_HZ, self.speech.sound), round(DIRECT_SECONDS * self.rate)
        middle = dice.log_uniform(1.1, 3).where(hall, dice.log_uniform(*self.of.t60))
        bass, treble = (1000 / hz).log2().clamp(0, 3), (hz / 1000).log2().relu()
        shape = dice.normal(0.04, 0.12) * bass + dice.normal(-0.05, 0.09) * treble
        t60 = through_air(middle * (shape + dice.normal(0, 0.07, len(hz))).exp(), hz, 1000)
        drr = dice.uniform(-10, 6).where(hall, dice.uniform(*self.of.drr_db))
        drr = drr - dice.gains_db(1.5, dice.uniform(-2, 0.3)) - 10 * (t60 / middle).log10()
        controls = {"t60": t60.clamp(max=4), "drr": drr, "early_db": dice.uniform(-3, 9).relu()}
        seeds = dice.uniform(0, 2**24).long().flatten()
        taps = self.room.response(self.rate, seeds, **{k: x[:, 0] for k, x in controls.items()})
        # The first reflection comes up to 15 ms later.
        index = torch.arange(taps.shape[-1], device=taps.device) - lead
        later = index - (dice.log_uniform(0.0003, 0.015) * self.rate).long()
        return taps.gather(-1, later.clamp(min=0)) * (later > 0) + (index == 0)

    def rooms(self, dry: Tensor, dice: Dice) -> Tensor:
        hall, lead = dice.happens(self.of.hall), round(DIRECT_SECONDS * self.rate)
        taps = self.simulated(hall, dice)
        if self.responses is not None:
            measured = self.responses(taps.shape[-1], dice, None)
            if self.vary:
                flat = torch.ones_like(hertz_for(measured, self.rate, 0.1))
                speed = dice.log_uniform(0.67, 1.33)
                measured = played(measured, taps.shape[-1], speed, flat, lead)
            taps = measured.where(dice.happens(self.of.measured) & ~hall, taps)
        if self.vary:
            direct, tail = split_direct(taps, self.rate)
            # Most measured responses were taken close to the loudspeaker.
            near = (rms(tail) < 0.7 * rms(direct)) & dice.happens(0.5)
            taps = direct + tail * dice.log_uniform(1, 3).where(near, dice.log_uniform(0.7, 1.4))
        taps = taps.where(~dry, torch.arange(taps.shape[-1], device=taps.device) == lead)
        echoing = dice.happens(self.of.call_echo).where(dry, dice.happens(self.of.echo))
        echoed = mixing.with_echo(taps, self.rate, 0.45, dice)[..., : taps.shape[-1]]
        return echoed.where(echoing, taps)

    def noise(self, samples: int, tail: Tensor, dice: Dice) -> Tensor:
        """At 0 dBFS: recordings, a crowd, hum, rumble or hiss, over a steady floor."""
        crowd = self.speech(samples, replace(dice, shape=(len(tail), CROWD)), 0).sum(1, True)
        crowd = filtered(crowd, torch.fft.rfft(tail, fast_size(samples)))
        size, kind = (samples, self.rate, dice), dice.uniform(0.6 * (self.noises is None), 1)
        noise = rumble(*size).where(kind < 0.86, hiss(*size, 4.5))
        noise = crowd.where(kind < 0.72, hum(*size).where(kind < 0.78, noise))
        if self.noises is not None:
            noise = self.drawn(self.noises, samples, dice, False).where(kind < 0.6, noise)
        noise = at_level(noise, 0)
        noise = noise + noise.roll(1, 0) * dice.happens(0.4) * dice.log_uniform(0.2, 1)
        return at_level(at_level(noise, dice.uniform(0, 35)) + at_level(hiss(*size, 2), 0), 0)

    def takes(self, host: Tensor, guest: Tensor, dice: Dice, wordless: Tensor) -> Tensor:
        """Side by side: what is heard, the target, the noise and the inverted take."""
        rate, samples, of, dry = self.rate, host.shape[-1], self.of, dice.happens(self.of.dry)
        taps, profiled = self.rooms(dry, dice), dice.happens(of.profiled) & ~dry
        direct, tail = split_direct(taps, rate)
        other = tail_elsewhere(tail, rate, dice)
        profile, metres, seems = mixing.stale(taps, other, dice)
        metres = metres.where(profiled, 0.05 * (dice.happens(of.moving) & ~dry))
        sway = metres.clamp(max=0.1) * dice.uniform(0.1, 0.6)
        noise = self.noise(samples, other.where(~dry, dice.normal(n=taps.shape[-1])), dice)
        paths = torch.stack([taps.where(dry, direct + other), taps])
        far, in_room = convolve(torch.stack([guest, noise]), paths)[..., :samples]
        heard = heard_moving(host, taps, rate, metres, sway, dice) + far
        target = mixing.direct_sound(host + guest, taps, rate)

        # Those who measure their room mostly record in quiet, and with a good microphone.
        careful = profiled & dice.happens(0.7)
        loud = wordless | (dice.happens(of.loud) & ~careful)
        snr_db = dice.uniform(45, 90).where(dry, dice.uniform(*of.snr_db))
        snr_db = dice.uniform(*of.loud_snr_db).where(loud, snr_db)
        noise = at_level(in_room.where(dice.happens(0.3), noise), -snr_db) * rms(heard)
        noise = noise + of.knocks(heard, target, rate, dice)
        tracks = torch.cat([heard + noise, noise, target], 1)
        poor = dice.happens(of.device) & ~careful
        tracks = recorded(tracks, rate, dice).where(poor, tracks)
        level = rms(tracks[:, 2:]) + 0.1 * rms(tracks[:, :1]) + 1e-9
        heard, noise, target = (tracks * (SPEECH_RMS / level)).split(1, 1)
        heard = like_a_codec(heard, rate, dice).where(poor & dice.happens(0.3), heard)
        heard, target = noise.where(wordless, heard), target * ~wordless
        inverted = mixing.invert(heard, profile, rate, seems, dice) * profiled
        return torch.cat([heard, target, noise, inverted], 1)

    def named(self, tracks: Tensor) -> dict[str, Any]:
        return {"rate": self.rate} | dict(zip(TRACKS, tracks.split(1, 1), strict=True))

    def augment(self, audio: Tensor, generator: torch.Generator | None = None) -> dict[str, Any]:
        """Your `(batch, 1, time)` speech in these scenes. Every word stays, and in its place."""
        check_waveform(audio)
        if audio.ndim != 3 or audio.shape[1] != 1 or audio.shape[2] < self.rate // 4:
            cause = f"the audio is shaped {tuple(audio.shape)}"
            raise InputError("bad_shape", cause, "give (batch, 1, time) of 0.25 s or more")
        dice, lead = self.dice(len(audio), generator), round(DIRECT_SECONDS * self.rate)
        audio = pad(at_level(audio.float(), 0), (0, lead))
        tracks = self.takes(audio, torch.zeros_like(audio), dice, dice.happens(0))
        return self.named(tracks[..., lead:])

    def forward(
        self, items: int, seconds: float, generator: torch.Generator | None = None
    ) -> dict[str, Any]:
        """A `generator` must be on the mixer's device."""
        rate, of, dice = self.rate, self.of, self.dice(items, generator)
        samples, run_up = round(seconds * rate), round(RUN_UP * rate)
        voice = self.drawn(self.speech, samples + run_up, dice, True)
        # Guests, second noises and the far sides of cuts are those of the item before.
        host, guest = mixing.taking_turns(voice, voice.roll(1, 0), rate, dice)
        two = dice.happens(of.two_talkers)
        voice = mixing.with_pause(voice, rate, dice).where(dice.happens(of.pause), voice)
        tracks = self.takes(host.where(two, voice), guest * two, dice, dice.happens(of.wordless))
        # The first part of the take, or the last, which starts in the middle of a sound.
        tracks = tracks[..., :samples].where(dice.happens(0.5), tracks[..., run_up:])
        # The network is given an inverted take for a whole block, or none.
        cut = pad(mixing.spliced(tracks[:, :3], tracks[:, :3].roll(1, 0), rate, dice), (0, 0, 0, 1))
        return self.named(cut.where(dice.happens(of.spliced), tracks))
