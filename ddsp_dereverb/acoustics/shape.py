"""How a sound begins and goes on, which tells a clap from a syllable."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.curves import moving_mean
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.stft import STFT, power

RATE = 16_000
SHAPE_STFT = STFT(0.048, 0.012)
EDGES_HZ = (150, 400, 800, 1600, 3200, 8001)
# The reverberation of a hall can build up for this many frames.
BUILD_UP = 7
# Reverberation measures about 0.11, a clap up to 0.2, and talk in a room 0.15 to 0.7.
FAINT_PITCH, CLEAR_PITCH = 0.16, 0.22
INSTANT_SECONDS = 0.003


class Shape(NamedTuple):
    attack: float  # seconds from the first sound to nearly the full level
    swell: float  # the share of each octave's energy that comes from rising again after a fall
    pitch: float  # how evenly spaced the partials are, from 0 to about 1
    seconds: float  # within 20 dB of the loudest moment

    @property
    def is_voiced(self) -> bool:
        """A bell has a pitch too, but starts at once and only fades. An echo has no pitch."""
        if self.attack < INSTANT_SECONDS:
            return self.swell > 0.02 and self.pitch > (0.18 if self.swell < 0.3 else FAINT_PITCH)
        if self.swell > 0.4 and self.seconds > 1:
            return self.pitch > 0.14
        return self.pitch > (FAINT_PITCH if self.swell > 0.02 else CLEAR_PITCH)

    @property
    def may_be_impulse(self) -> bool:
        return not self.is_voiced and (self.attack < INSTANT_SECONDS or self.swell < 0.15)

    @property
    def is_clap(self) -> bool:
        """Beyond doubt, as a sound must be to be picked out of talk."""
        if self.attack < 0.005 and self.swell < 0.005:
            return self.pitch < CLEAR_PITCH
        return self.attack < 0.03 and self.swell < 0.02 and self.pitch < 0.15


def for_listening(audio: Tensor, rate: int) -> Tensor:
    """The loudest channel of `(channel, time)` audio, at `RATE` and on the CPU."""
    audio = (audio.detach() / peak_scale(audio)).float().cpu()
    audio = audio - audio.median(-1, keepdim=True).values
    loudest = resample(audio[audio.square().sum(-1).argmax()], rate, RATE)
    return loudest / (loudest.abs().max() + TINY)


def first(marks: Tensor) -> int:
    return int(marks.byte().argmax())


def attack_seconds(audio: Tensor) -> float:
    size = RATE // 500
    energy = avg_pool1d((audio[1:] - 0.9 * audio[:-1]).square()[None], size)[0]
    # Noise that is nearly as loud is not the start of the sound.
    onset = (0.02 * energy.max()).maximum(8 * energy.median()).minimum(0.4 * energy.max())
    return (first(energy >= 0.4 * energy.max()) - first(energy >= onset)) * size / RATE


def pitch_strength(density: Tensor) -> float:
    """The mean peak of the autocorrelation of whitened `(freq, frame)` frames, for 70 to 500 Hz."""
    magnitude = density[:110].sqrt().T
    ripple = (magnitude / (moving_mean(magnitude, 8) + TINY) - 1)[:, 4:]
    size = 2 * (len(density) - 1)
    lags = torch.fft.irfft(pad(ripple, (4, 0)), size)[:, RATE // 500 : RATE // 70]
    return float(lags.amax(-1).mean()) * size / 2 / ripple.shape[-1]


def shape_of(audio: Tensor) -> Shape:
    """Of audio from `for_listening`."""
    audio = pad(audio, (RATE // 20, RATE // 20))
    density, hz = power(SHAPE_STFT(audio, RATE)), SHAPE_STFT.frequencies(RATE, audio)
    edges = torch.tensor(EDGES_HZ)[:, None]
    bands = moving_mean(((hz >= edges[:-1]) & (hz < edges[1:])).float() @ density, 1)
    if bands.shape[-1] > 30:
        bands = (bands - 3 * bands[:, 8:-8].quantile(0.1, -1, keepdim=True)).clamp(min=0)
    onset = first(bands.sum(0) > 0.03 * bands.sum(0).max())
    early, late = bands[:, onset : onset + BUILD_UP], bands[:, onset + BUILD_UP :]
    lowest = late.cummin(-1).values.minimum(early.amax(-1, keepdim=True))
    swells = (late - 2 * lowest).clamp(min=0).sum(-1) / (bands.sum(-1) + TINY)
    swell = float(swells[bands.sum(-1) >= 1e-3 * bands.sum()].mean())
    level = density[4:110].sum(0)
    loud = (level > 0.01 * level.max()) & (level > 4 * level.quantile(0.1))
    # A direct sound and its first reflection make a comb, which would pass for a pitch.
    loud[: onset + 4] = False
    pitch = pitch_strength(density[:, loud]) if loud.sum() > 2 else 0.0
    return Shape(attack_seconds(audio), swell, pitch, int(loud.sum()) * SHAPE_STFT.hop)
