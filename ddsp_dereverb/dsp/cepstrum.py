"""The real cepstrum, and Ciba's response estimation with it (equations 5 to 10)."""

from typing import ClassVar

import torch
from torch import Tensor

from ddsp_dereverb.dsp.checks import Described
from ddsp_dereverb.dsp.convolution import fit_length
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import at_least_single, power, waveform


def real_cepstrum(frames: Tensor, floor: float = 1e-5) -> Tensor:
    """The inverse FFT of the log magnitude, which is kept above `floor` times its RMS."""
    density = power(torch.fft.rfft(at_least_single(frames)))
    least = floor**2 * density.mean(-1, keepdim=True) + TINY
    return torch.fft.irfft(torch.maximum(density, least).log() / 2, frames.shape[-1])


def cepstral_response(
    recorded: Tensor, played: Tensor, rate: int, frame: float = 5.0, floor: float = 1e-5
) -> Tensor:
    """The first half of the zero-phase response between two aligned signals, peaking at 1.

    Frames are rectangular and overlap by half. Each should hold one whole period of the sweep.
    The phase is lost, so dividing by this response equalises a room but does not dry it.
    """
    size = min(round(frame * rate), played.shape[-1])
    heard, sent = (
        real_cepstrum(fit_length(x, played.shape[-1]).unfold(-1, size, size // 2), floor)
        for x in (recorded, played)
    )
    gain = torch.fft.rfft(heard - sent).real.exp()
    response = torch.fft.irfft(gain.mean(-2), size)[..., : size // 2]
    return response / response.abs().amax(-1, keepdim=True).clamp(min=TINY)


class CepstralResponse(Described):
    """Ciba's zero-phase response (equations 5 to 10), from a recording and its aligned sweep.

    With the real cepstrum c(x) = IFFT(log |FFT(x)|), h = IFFT(exp(FFT(c(y) - c(x)))), averaged over
    frames and scaled to a peak of 1. Both signals are `(..., channel, time)`, and so is the
    response, which is half a frame long.

    Args:
        frame: In seconds. It should hold one period of the sweep.
        floor: The least magnitude under the logarithm, relative to the frame's RMS magnitude.

    Example:
        >>> played = torch.randn(1, 8000)
        >>> response = CepstralResponse(frame=0.5)(0.3 * played, played, 8000)
        >>> response.shape, int(response.argmax())  # a plain gain is a single pulse
        (torch.Size([1, 2000]), 0)
    """

    units: ClassVar = {"frame": "s", "floor": ""}

    def __init__(self, frame: float = 5.0, floor: float = 1e-5) -> None:
        super().__init__()
        self.frame, self.floor = frame, floor

    def forward(self, recorded: Tensor, played: Tensor, rate: int) -> Tensor:
        return cepstral_response(waveform(recorded), waveform(played), rate, self.frame, self.floor)
