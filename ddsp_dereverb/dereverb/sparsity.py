"""How full a spectrogram is. Reverberation fills the gaps that dry sound leaves."""

from torch import Tensor

from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import STFT, power

TRANSFORM = STFT(0.032, 0.016, "sine")


def spectrogram(audio: Tensor, rate: float) -> tuple[Tensor, Tensor]:
    """The `(..., 1, freq, frame)` power, averaged over the channels, and its frequencies."""
    return power(TRANSFORM(audio, rate)).mean(-3, keepdim=True), TRANSFORM.frequencies(rate, audio)


def fullness(density: Tensor) -> Tensor:
    """log(power / the bin's mean power + 0.001). Its mean is lower for sparser sound."""
    return (density / (density.mean(-1, keepdim=True) + TINY) + 1e-3).log()
