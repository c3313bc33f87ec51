"""What microphones, recorders and codecs do to a take on its way into a file."""

import io
import math
import random

import soundfile
import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import fast_size, fit_length
from ddsp_dereverb.dsp.stft import STFT, bin_frequencies, power
from ddsp_dereverb.simulation.rooms import log_uniform

# Container, codec, and the range of libsndfile's compression level.
CODECS = (("OGG", "OPUS", 0.88, 0.98), ("MP3", "MPEG_LAYER_III", 0.6, 0.95))
CODEC_RATES = (8000, 16_000, 24_000, 48_000)


def small_microphone(audio: Tensor, rate: int, rng: random.Random) -> Tensor:
    """No bass, and a resonance or two of the case."""
    from torchaudio.functional import equalizer_biquad, highpass_biquad

    # torchaudio's filters clip at full scale.
    headroom = 30 * audio.abs().max() + 1e-9
    audio = highpass_biquad(audio / headroom, rate, log_uniform(rng, 90, 400))
    for _ in range(rng.randint(0, 2)):
        centre = log_uniform(rng, 400, min(7000, 0.45 * rate))
        audio = equalizer_biquad(audio, rate, centre, rng.uniform(-8, 10), rng.uniform(0.7, 3))
    return audio * headroom


def band_limit(audio: Tensor, rate: int, rng: random.Random) -> Tensor:
    """A telephone line, a low sample rate further up the chain, or a muffled microphone."""
    size, top = fast_size(audio.shape[-1]), log_uniform(rng, 3300, max(3400, 0.42 * rate))
    above = (bin_frequencies(size, rate, audio) / top).clamp(max=4)
    gain = (1 + above ** rng.choice((4, 8, 24, 60))).rsqrt()
    return torch.fft.irfft(torch.fft.rfft(audio, size) * gain, size)[..., : audio.shape[-1]]


def automatic_gain(audio: Tensor, rate: int, rng: random.Random) -> Tensor:
    """The `(1, time)` gain of a compressor that lifts pauses and tails."""
    step = rate // 100
    levels = fit_length(audio[0], math.ceil(audio.shape[-1] / step) * step).view(-1, step)
    attack, release = (math.exp(-0.01 / log_uniform(rng, *s)) for s in ((0.005, 0.3), (0.1, 1)))
    mean = float(audio.square().mean()) + 1e-18
    level, least, slope, gains = (
        mean,
        mean * log_uniform(rng, 0.003, 0.3),
        rng.uniform(0.15, 0.4),
        [],
    )
    for now in levels.square().mean(1).tolist():
        level = now + (level - now) * (attack if now > level else release)
        gains.append((max(level, least) / mean) ** -slope)
    gain = torch.nn.functional.interpolate(torch.tensor([[gains]]), levels.numel(), mode="linear")
    return gain[0, :, : audio.shape[-1]]


def crude_denoiser(audio: Tensor, rate: int, rng: random.Random) -> Tensor:
    """Spectral subtraction, as in a laptop's driver, which leaves warbling behind."""
    transform = STFT(0.02, 0.01, "sine")
    spectrum = transform(audio, rate)
    density = power(spectrum)
    floor = density.quantile(0.2, -1, keepdim=True) * log_uniform(rng, 3, 15)
    gain = (1 - floor / (density + 1e-18)).clamp(min=log_uniform(rng, 0.03, 0.4))
    return transform.inverse(spectrum * gain, rate, audio.shape[-1])


def clip(audio: Tensor, rng: random.Random) -> Tensor:
    """An overloaded converter, or a saturating amplifier."""
    ceiling = audio.abs().max() * rng.uniform(0.3, 0.8) + 1e-9
    return ceiling * (
        (audio / ceiling).tanh() if rng.random() < 0.5 else (audio / ceiling).clamp(-1, 1)
    )


def through_codec(audio: Tensor, rate: int, rng: random.Random) -> Tensor:
    """Opus or MP3 at a low bit rate. Audio at a rate that Opus lacks always gets MP3."""
    container, codec, least, most = rng.choice(CODECS) if rate in CODEC_RATES else CODECS[1]
    scale, file = 2 * audio.abs().max() + 1e-9, io.BytesIO()
    level = rng.uniform(least, most)
    soundfile.write(file, (audio / scale).T, rate, codec, format=container, compression_level=level)
    file.seek(0)
    decoded = torch.from_numpy(soundfile.read(file, dtype="float32", always_2d=True)[0]).T
    return fit_length(decoded, audio.shape[-1]) * scale
