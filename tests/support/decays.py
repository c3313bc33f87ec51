"""Responses and voices whose properties are known."""

import math

import soundfile
import torch

from ddsp_dereverb.dsp.convolution import convolve

RATE = 16_000
TONES = (500.0, 1000.0, 2000.0, 4000.0)


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def tone_decay(t60=0.8, seconds=2.0, rate=RATE):
    """One channel with an exactly exponential decay in each octave of `TONES`."""
    time = torch.arange(round(seconds * rate), dtype=torch.float64) / rate
    tones = torch.sin(2 * math.pi * torch.tensor(TONES)[:, None] * time).sum(0, keepdim=True)
    return (tones * 10 ** (-3 * time / t60)).float()


def noise_decay(t60=0.6, seconds=1.5, floor_db=-70.0, channels=1, seed=0, rate=RATE):
    """A diffuse decay that starts at unit power, over a steady floor."""
    time = torch.arange(round(seconds * rate)) / rate
    tail, floor = noise(2, channels, len(time), seed=seed)
    return tail * 10 ** (-3 * time / t60) + floor * 10 ** (floor_db / 20)


def syllables(seconds=3.0, rate=RATE, seed=0):
    """Voiced bursts with a gliding pitch, which PESQ and STOI take for speech."""
    time = torch.arange(round(seconds * rate), dtype=torch.float64) / rate
    pitch = 140 + 30 * torch.sin(2 * math.pi * 0.7 * time + seed) + 9 * torch.sin(11.3 * time)
    phase = 2 * math.pi * pitch.cumsum(0) / rate
    voiced = sum(torch.sin(k * phase) / k for k in range(1, 20)).float()
    gate = torch.sin(2 * math.pi * 2.9 * time).add(0.5).clamp(min=0) * (time % 1.5 < 1.2)
    breath = noise(len(time), seed=seed)
    return 0.1 * (voiced + 0.05 * breath) * gate.float() + 1e-5 * breath


def reverberate(audio, t60=0.6, rate=RATE):
    response = 0.04 * noise_decay(t60, t60, rate=rate)[0]
    response[0] = 1
    return 0.5 * convolve(audio, response)[..., : audio.shape[-1]]


def save(path, audio, rate=RATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, torch.atleast_2d(audio).numpy().T, rate, "FLOAT")
    return path
