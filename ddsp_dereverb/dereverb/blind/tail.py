"""Suppressing late reverberation from a room's decay per band alone."""

import math
from typing import ClassVar

from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import Described
from ddsp_dereverb.dsp.curves import moving_mean, over_log_frequency
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.portable import constant
from ddsp_dereverb.dsp.stft import STFT, power, waveform


def smoothed(density: Tensor) -> Tensor:
    """A spectrogram's power with half of the weight on the four neighbours of each point."""
    edged = pad(density, (1, 1, 1, 1), "replicate")
    bins = edged[..., :-2, 1:-1] + edged[..., 2:, 1:-1]
    return density / 2 + (bins + edged[..., 1:-1, :-2] + edged[..., 1:-1, 2:]) / 8


class TailSuppression(Described):
    """Subtracts the power that the sound of `delay` seconds ago has decayed to (Lebart's model).

    It holds wherever the talker stands. All channels get one gain, of `floor_db` at least.

    With P the smoothed power, late(f, t) = 10^(-6 delay / T60(f)) P(f, t - delay), and the gain is
    P / (P + strength late). The audio is `(..., channel, time)` before and after.

    Example:
        >>> tail = torch.randn(1, 8000) * 10 ** (-3 * torch.arange(8000) / 8000)  # a T60 of 1 s
        >>> drier = TailSuppression()(tail, 8000, band_t60={1000: 1.0})
        >>> bool(drier[:, 2000:].norm() < 0.7 * tail[:, 2000:].norm())
        True
    """

    units: ClassVar = {"delay": "s", "strength": "", "floor_db": "dB"}

    def __init__(self, delay: float = 0.064, strength: float = 0.7, floor_db: float = -14) -> None:
        super().__init__()
        self.delay, self.strength, self.floor_db = delay, strength, floor_db
        self.transform = STFT(0.032, 0.008)

    def forward(self, audio: Tensor, rate: int, band_t60: dict[float, float]) -> Tensor:
        """`band_t60` gives seconds by centre frequency, as `Room.band_t60` does."""
        spectrum = self.transform(waveform(audio, 2), rate)
        density = smoothed(power(spectrum).mean(-3, keepdim=True).flatten(0, -3))
        hz, frames = (
            self.transform.frequencies(rate, spectrum),
            round(self.delay / self.transform.hop),
        )
        t60 = over_log_frequency(constant(list(band_t60.values()), hz), list(band_t60), hz)
        fallen = (-6 * math.log(10) * self.delay / t60).exp()[:, None]
        late = fallen * pad(moving_mean(density, 3), (frames, 0))[..., : density.shape[-1]]
        gain = density / (density + self.strength * late + TINY)
        gain = gain.clamp(min=10 ** (self.floor_db / 20)).unflatten(0, (*audio.shape[:-2], 1))
        return self.transform.inverse(spectrum * gain, rate, audio.shape[-1])
