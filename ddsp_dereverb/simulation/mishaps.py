"""What befalls a take besides its room: movement, noises, recorders and codecs."""

import io
import math
import random

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.convolution import convolve, fit_length
from ddsp_dereverb.dsp.curves import by_samples, smooth_over_octaves
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.simulation.dice import Chance, Dice, at_level, filtered, hertz_for, seconds_of
from ddsp_dereverb.simulation.rooms import DIRECT_SECONDS
from ddsp_dereverb.simulation.synthesis import SPEED_OF_SOUND, tail_coherence

# The direct sound ends this long after its peak.
DIRECT_SPAN = 0.0025

PARTIALS, PERIOD = 60, 16_384

# Container, codec, and the range of libsndfile's compression level.
CODECS = (("OGG", "OPUS", 0.88, 0.98), ("MP3", "MPEG_LAYER_III", 0.6, 0.95))
CODEC_RATES = (8000, 16_000, 24_000, 48_000)
DRIVER_STFT = STFT(0.02, 0.01, "sine")


def split_direct(
    taps: Tensor, rate: int, lead: Tensor | float = DIRECT_SECONDS
) -> tuple[Tensor, Tensor]:
    """The direct sound of a response, which peaks `lead` seconds in, and its tail."""
    seconds = torch.arange(taps.shape[-1], device=taps.device, dtype=taps.dtype) / rate - lead
    direct = taps * (2 - 2 * seconds / DIRECT_SPAN).clamp(0, 1)
    return direct, taps - direct


def tail_elsewhere(tail: Tensor, rate: int, chance: Chance) -> Tensor:
    """A tail with the same decay in every band, and unrelated reflections."""
    transform, samples = STFT(0.008, 0.004, "sine"), tail.shape[-1]
    noise = transform(Dice.of(chance).normal(n=samples), rate)
    other = transform.inverse(noise * power(transform(tail, rate)).sqrt(), rate, samples)
    return at_level(split_direct(other, rate)[1], 0) * rms(tail)


def wandering(seconds: Tensor, dice: Dice) -> Tensor:
    """A slow random path with an RMS of about 1."""
    turns = dice.uniform(0.05, 0.8, 4)[..., None] * seconds + dice.uniform(n=4)[..., None]
    return torch.sin(2 * math.pi * turns).sum(-2) / math.sqrt(2)


def heard_moving(
    source: Tensor,
    taps: Tensor,
    rate: int,
    metres: Tensor | float,
    sway: Tensor | float,
    chance: Chance,
) -> Tensor:
    """`source` from `metres` off the spot of `taps`, with the head wandering by `sway` metres.

    The direct sound keeps its time, so a move towards the microphone delays the tail against it.
    """
    transform, (direct, tail) = STFT(0.032, 0.016, "sine"), split_direct(taps, rate)
    dice, samples = Dice.of(chance), source.shape[-1]
    heard = convolve(source, torch.stack([direct, tail, tail_elsewhere(tail, rate, dice)]))
    known, unknown = transform(heard[1:, ..., :samples], rate)
    seconds = torch.arange(known.shape[-1], device=known.device) * transform.hop
    x, y = metres + sway * wandering(seconds, dice), sway * wandering(seconds, dice)
    hz = transform.frequencies(rate, source)[:, None]
    coherence = tail_coherence(hz, x.hypot(y)[..., None, :])
    fresh = torch.polar((1 - coherence.square()).relu().sqrt(), y.atan2(x)[..., None, :])
    towards = (dice.happens(0.5) * metres).clamp(max=0.1) * dice.uniform(-1, 1) / SPEED_OF_SOUND
    delay = torch.exp(-2j * math.pi * hz * towards[..., None])
    late = (coherence * known + fresh * unknown) * delay
    return heard[0, ..., :samples] + transform.inverse(late, rate, samples)


def hum(samples: int, rate: int, dice: Dice) -> Tensor:
    """Mains hum or buzz, or the tones of a motor. Each noise is `(..., 1, time)`, at any level."""
    mains = (50 + 10 * dice.happens(0.5)) * (1 + dice.happens(0.5))
    hz = dice.log_uniform(30, 1500).where(dice.happens(0.2), mains)
    orders = torch.arange(1, PARTIALS + 1, device=hz.device)
    heard = (orders * hz < 0.45 * rate) & (orders < dice.uniform(2, PARTIALS))
    partials = torch.complex(dice.normal(n=PARTIALS), dice.normal(n=PARTIALS))
    period = torch.fft.irfft(pad(partials * heard / orders ** dice.uniform(0.2, 2), (1, 0)), PERIOD)
    turns = torch.arange(samples, device=hz.device) * hz / rate
    return period.gather(-1, (turns * PERIOD).long() % PERIOD)


def rumble(samples: int, rate: int, dice: Dice) -> Tensor:
    """Traffic, a vehicle from inside, or wind, which comes in gusts."""
    noise = dice.normal(n=samples)
    above = hertz_for(noise, rate, 0) / dice.log_uniform(30, 400)
    gusts = dice.uniform(-1, 1).relu() * wandering(3 * seconds_of(noise, rate), dice)
    return filtered(noise, (1 + above ** dice.uniform(2, 5)).rsqrt()) * gusts.exp()


def hiss(samples: int, rate: int, dice: Dice, bumps_db: float) -> Tensor:
    """From white to brown."""
    noise = dice.normal(n=samples)
    colour = dice.colour(hertz_for(noise, rate, 0), bumps_db, dice.uniform(-5.5, -0.5))
    return filtered(noise, colour)


def keystrokes(samples: int, rate: int, dice: Dice) -> Tensor:
    """Typing or a mouse: clicks at random times, of which some are softer."""
    keys = (1 - dice.uniform(n=samples) * rate * dice.log_uniform(0.05, 0.35)).relu()
    click = dice.normal(n=round(0.06 * rate))
    click = click * (-seconds_of(click, rate) / dice.log_uniform(0.001, 0.012)).exp()
    clicks = convolve(keys, click)[..., :samples]
    return filtered(clicks, dice.colour(hertz_for(clicks, rate, 0.02), 5, dice.uniform(-3, 2)))


def pops(voice: Tensor, rate: int, dice: Dice) -> Tensor:
    """Puffs of breath on the microphone at two of a voice's onsets, at a level to go with it."""
    step = rate // 100
    levels = voice.abs().unfold(-1, step, step).mean(-1)
    rises = levels[..., 3:] / (levels[..., :-3] + 0.05 * levels.amax(-1, keepdim=True) + 1e-12)
    onsets = ((rises * dice.uniform(n=rises.shape[-1])).topk(2).indices + 1) * step / rate
    since = (seconds_of(voice, rate) - onsets.mT).relu()
    swing = torch.sin(2 * math.pi * dice.log_uniform(20, 110) * since)
    thumps = (swing * (-since / dice.log_uniform(0.01, 0.05)).exp()).sum(-2, keepdim=True)
    return thumps * voice.abs().amax(-1, keepdim=True) * dice.log_uniform(0.3, 2)


def small_microphone(audio: Tensor, rate: int, dice: Dice) -> Tensor:
    """No bass, and a resonance or two of the case."""
    hz = hertz_for(audio, rate, 0.05)
    s = 1j * hz / dice.log_uniform(90, 400)
    gain = s * s / (s * s + math.sqrt(2) * s + 1)
    for share in (0.67, 0.33):
        s = 1j * hz / dice.log_uniform(400, min(7000, 0.45 * rate))
        peak, width = 10 ** (dice.uniform(-8, 10) * dice.happens(share) / 40), dice.uniform(0.7, 3)
        gain = gain * (s * s + s * peak / width + 1) / (s * s + s / peak / width + 1)
    return filtered(audio, gain)


def band_limit(audio: Tensor, rate: int, dice: Dice) -> Tensor:
    """A telephone line, a low sample rate further up the chain, or a muffled microphone."""
    above = hertz_for(audio, rate, 0) / dice.log_uniform(3300, max(3400, 0.42 * rate))
    return filtered(audio, (1 + above.clamp(max=4) ** dice.log_uniform(4, 60)).rsqrt())


def automatic_gain(audio: Tensor, rate: int, dice: Dice) -> Tensor:
    """The `(..., 1, time)` gain of a compressor that lifts pauses and tails."""
    step = rate // 100
    surplus = (audio / rms(audio)).square().unfold(-1, step, step).mean(-1) - 1
    memory = (-seconds_of(surplus, 100) / dice.log_uniform(0.03, 0.5)).softmax(-1)
    level = 1 + convolve(surplus, memory)[..., : surplus.shape[-1]]
    gain = level.maximum(dice.log_uniform(0.003, 0.3)) ** -dice.uniform(0.15, 0.4)
    return by_samples(gain, step, audio.shape[-1], step // 2)


def crude_denoiser(audio: Tensor, rate: int, dice: Dice) -> Tensor:
    """Spectral subtraction, as in a laptop's driver, which leaves warbling behind."""
    spectrum = DRIVER_STFT(audio, rate)
    density = power(spectrum)
    floor = density.sort().values[..., density.shape[-1] // 5] * dice.log_uniform(3, 15)
    least = dice.log_uniform(0.03, 0.4)[..., None]
    gain = (1 - floor[..., None] / (density + 1e-18)).maximum(least)
    return DRIVER_STFT.inverse(spectrum * gain, rate, audio.shape[-1])


def clip(audio: Tensor, dice: Dice) -> Tensor:
    """An overloaded converter, or a saturating amplifier."""
    ceiling = audio.abs().amax(-1, keepdim=True) * dice.uniform(0.3, 0.8) + 1e-9
    driven = audio / ceiling
    return ceiling * driven.tanh().where(dice.happens(0.5), driven.clamp(-1, 1))


def recorded(tracks: Tensor, rate: int, dice: Dice) -> Tensor:
    """`(..., 3, time)`: a take, its noise and its target, after some of the above."""
    tracks = small_microphone(tracks, rate, dice).where(dice.happens(0.55), tracks)
    tracks = band_limit(tracks, rate, dice).where(dice.happens(0.35), tracks)
    heard, noise, target = tracks.split(1, -2)
    # A compressor can only be guessed at, so the target keeps half of its work.
    gain = automatic_gain(heard, rate, dice).where(dice.happens(0.35), 1)
    heard, noise, level = heard * gain, noise * gain, rms(target * gain)
    target = target * gain.sqrt() * (level / (rms(target * gain.sqrt()) + 1e-9))
    heard = crude_denoiser(heard, rate, dice).where(dice.happens(0.1), heard)
    return torch.cat([clip(heard, dice).where(dice.happens(0.08), heard), noise, target], -2)


def like_a_codec(audio: Tensor, rate: int, dice: Dice) -> Tensor:
    """For devices that have none: each band is rounded in steps of about its own level."""
    spectrum = DRIVER_STFT(audio, rate)
    step = smooth_over_octaves(power(spectrum).mT, 1 / 2, 2).mT.sqrt()
    step = step * dice.log_uniform(0.15, 0.9)[..., None] + 1e-12
    rounded = torch.complex((spectrum.real / step).round(), (spectrum.imag / step).round())
    return DRIVER_STFT.inverse(step * rounded, rate, audio.shape[-1])


def through_codec(audio: Tensor, rate: int, rng: random.Random) -> Tensor:
    """Opus or MP3 at a low bit rate. Audio at a rate that Opus lacks always gets MP3."""
    import soundfile  # which a batch on a device does without

    container, codec, least, most = rng.choice(CODECS) if rate in CODEC_RATES else CODECS[1]
    scale, file = 2 * audio.abs().max() + 1e-9, io.BytesIO()
    level = rng.uniform(least, most)
    soundfile.write(file, (audio / scale).T, rate, codec, format=container, compression_level=level)
    file.seek(0)
    decoded = torch.from_numpy(soundfile.read(file, dtype="float32", always_2d=True)[0]).T
    return fit_length(decoded, audio.shape[-1]) * scale
