"""What microphones, recorders and codecs do to a take on its way into a file."""

import io
import math
import random

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import convolve, fit_length
from ddsp_dereverb.dsp.curves import by_samples, smooth_over_octaves
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.simulation.dice import Chance, Dice, filtered, hertz_for, seconds_of

# Container, codec, and the range of libsndfile's compression level.
CODECS = (("OGG", "OPUS", 0.88, 0.98), ("MP3", "MPEG_LAYER_III", 0.6, 0.95))
CODEC_RATES = (8000, 16_000, 24_000, 48_000)
DRIVER_STFT = STFT(0.02, 0.01, "sine")


def small_microphone(audio: Tensor, rate: int, chance: Chance) -> Tensor:
    """No bass, and a resonance or two of the case."""
    dice, hz = Dice.of(chance), hertz_for(audio, rate, 0.05)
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


def automatic_gain(audio: Tensor, rate: int, chance: Chance) -> Tensor:
    """The `(..., 1, time)` gain of a compressor that lifts pauses and tails."""
    dice, step = Dice.of(chance), rate // 100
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
    gain = (1 - floor[..., None] / (density + 1e-18)).maximum(
        dice.log_uniform(0.03, 0.4)[..., None]
    )
    return DRIVER_STFT.inverse(spectrum * gain, rate, audio.shape[-1])


def clip(audio: Tensor, chance: Chance) -> Tensor:
    """An overloaded converter, or a saturating amplifier."""
    dice = Dice.of(chance)
    ceiling = audio.abs().amax(-1, keepdim=True) * dice.uniform(0.3, 0.8) + 1e-9
    return ceiling * (audio / ceiling).tanh().where(
        dice.happens(0.5), (audio / ceiling).clamp(-1, 1)
    )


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
