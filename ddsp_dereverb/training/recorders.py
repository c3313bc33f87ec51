"""What microphones and recorders do to a batch of takes, in steps that are the same for all."""

import math

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.curves import by_samples, smooth_over_octaves
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.training.mixing import Dice, filtered, hertz_for, seconds_of

CODEC_STFT = STFT(0.02, 0.01, "sine")


def microphone(hz: Tensor, rate: int, dice: Dice) -> Tensor:
    """The complex gain of a small one, with no bass and a resonance or two, and of a band limit."""
    s = 1j * hz / dice.log_uniform(90, 400)
    gain = s * s / (s * s + math.sqrt(2) * s + 1)
    for share in (0.67, 0.33):
        s = 1j * hz / dice.log_uniform(400, min(7000, 0.45 * rate))
        peak, damping = (
            10 ** (dice.uniform(-8, 10) * dice.happens(share) / 40),
            s / dice.uniform(0.7, 3),
        )
        gain = gain * (s * s + damping * peak + 1) / (s * s + damping / peak + 1)
    above = (hz / dice.log_uniform(3300, max(3400, 0.42 * rate))).clamp(max=4)
    limit = (1 + dice.happens(0.35) * above ** dice.log_uniform(4, 60)).rsqrt()
    return gain.where(dice.happens(0.55), 1) * limit


def automatic_gain(audio: Tensor, rate: int, dice: Dice) -> Tensor:
    """That of a compressor, which lifts pauses and tails."""
    step = rate // 100
    levels = (audio / rms(audio)).square().unfold(-1, step, step).mean(-1) - 1
    memory = (-seconds_of(levels, 100) / dice.log_uniform(0.03, 0.5)).softmax(-1)
    level = 1 + convolve(levels, memory)[..., : levels.shape[-1]]
    gain = level.maximum(dice.log_uniform(0.003, 0.3)) ** -dice.uniform(0.15, 0.4)
    return by_samples(gain, step, audio.shape[-1], step // 2)


def mangled(audio: Tensor, rate: int, dice: Dice) -> Tensor:
    """After a crude denoiser, and a codec that rounds each band in steps of its own level."""
    spectrum = CODEC_STFT(audio, rate)
    density = power(spectrum)
    floor = density.sort().values[..., density.shape[-1] // 5] * dice.log_uniform(3, 15)
    gain = 1 - (floor * dice.happens(0.1))[..., None] / (density + 1e-18)
    spectrum = spectrum * gain.maximum(dice.log_uniform(0.03, 0.4)[..., None])
    step = smooth_over_octaves(power(spectrum).mT, 1 / 2, 2).mT.sqrt()
    step = step * dice.log_uniform(0.15, 0.9)[..., None] + 1e-12
    rounded = step * torch.complex((spectrum.real / step).round(), (spectrum.imag / step).round())
    spectrum = rounded.where(dice.happens(0.3)[..., None], spectrum)
    return CODEC_STFT.inverse(spectrum, rate, audio.shape[-1])


def recorded(tracks: Tensor, rate: int, dice: Dice) -> Tensor:
    """`(batch, 3, time)`: a take, its noise and its target, as `Everyday.recorder` leaves them."""
    gain = microphone(hertz_for(tracks, rate, 0.05), rate, dice)
    heard, noise, target = filtered(tracks, gain).split(1, 1)
    # A compressor can only be guessed at, so the target keeps half of its work.
    gain = automatic_gain(heard, rate, dice).where(dice.happens(0.35), 1)
    heard, noise, level = heard * gain, noise * gain, rms(target * gain)
    target = target * gain.sqrt() * (level / (rms(target * gain.sqrt()) + 1e-9))
    ceiling = heard.abs().amax(-1, keepdim=True) * dice.uniform(0.3, 0.8) + 1e-9
    clipped = (heard / ceiling).tanh().where(dice.happens(0.5), (heard / ceiling).clamp(-1, 1))
    heard = (ceiling * clipped).where(dice.happens(0.08), heard)
    return torch.cat([mangled(heard, rate, dice), noise, target], 1)
