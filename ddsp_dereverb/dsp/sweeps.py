"""Test signals, and Ciba's cepstral response to them. A long sweep's phase needs float64."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import (
    Described,
    at_least_single,
    check_alike,
    check_plain,
    check_positive,
)
from ddsp_dereverb.dsp.convolution import fit_length
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import power, waveform
from ddsp_dereverb.errors import bad_setting

Number = float | Tensor


def sweep_times(rate: int, duration: float, start_hz: Number, end_hz: Number) -> Tensor:
    if not 0 < start_hz < end_hz <= rate / 2:
        cause = f"cannot sweep from {start_hz:g} to {end_hz:g} Hz"
        raise bad_setting(cause, f"start above 0 and end higher, at {rate / 2:g} Hz at most")
    if not duration * rate >= 2:
        raise bad_setting(f"a sweep of {duration:g} s is empty", "give a longer duration")
    return torch.arange(round(duration * rate), dtype=torch.float64) / rate


def linear_chirp(
    rate: int, duration: float, start_hz: Number, end_hz: Number, dtype: torch.dtype = torch.float32
) -> Tensor:
    """One `(time,)` period of sin(2 pi (f0 t + (f1 - f0) t² / 2T)); Ciba's equations 1 to 3."""
    time = sweep_times(rate, duration, start_hz, end_hz)
    cycles = start_hz * time + (end_hz - start_hz) / (2 * duration) * time.square()
    return torch.sin(2 * math.pi * cycles).to(dtype)


def exponential_sweep(
    rate: int, duration: float, start_hz: Number, end_hz: Number, dtype: torch.dtype = torch.float32
) -> Tensor:
    """Farina's `(time,)` sweep, sin(2 pi f0 L (exp(t / L) - 1)) with L = T / ln(f1 / f0)."""
    time = sweep_times(rate, duration, start_hz, end_hz)
    pace = duration / torch.as_tensor(end_hz / start_hz, dtype=torch.float64).log()
    return torch.sin(2 * math.pi * start_hz * pace * torch.expm1(time / pace)).to(dtype)


def inverse_filter(
    rate: int, duration: float, start_hz: Number, end_hz: Number, dtype: torch.dtype = torch.float32
) -> Tensor:
    """The filter that turns `exponential_sweep` into a pulse of unit gain within its band."""
    sweep = exponential_sweep(rate, duration, start_hz, end_hz, torch.float64)
    pace = duration / torch.as_tensor(end_hz / start_hz, dtype=torch.float64).log()
    hz = start_hz * torch.exp(sweep_times(rate, duration, start_hz, end_hz) / pace)
    # The sweep's power per hertz is L rate² / 4f.
    return (sweep * 4 * hz / (pace * rate**2)).flip(0).to(dtype)


def fade(audio: Tensor, rise: int, fall: int) -> Tensor:
    """Raised-cosine ramps over the first `rise` and the last `fall` samples."""
    index = torch.arange(audio.shape[-1], device=audio.device, dtype=audio.dtype) + 0.5
    ramp = torch.minimum(index / max(rise, 0.5), index.flip(0) / max(fall, 0.5)).clamp(max=1)
    return audio * torch.sin(math.pi / 2 * ramp).square()


def measurement_sweep(
    rate: int = 48_000,
    duration: float = 10.0,
    start_hz: float = 20.0,
    end_hz: float | None = None,
    *,
    linear: bool = False,
    periods: int = 1,
) -> Tensor:
    """A `(1, time)` signal to play: at -6 dBFS, without clicks, and with silence to ring out in."""
    end_hz = min(22_000.0, 0.49 * rate) if end_hz is None else end_hz
    sweep = (linear_chirp if linear else exponential_sweep)(rate, duration, start_hz, end_hz)
    period = 0.5 * fade(sweep, rate // (200 if linear else 20), rate // 200)
    return pad(period.repeat(periods), (rate // 2, 3 * rate))[None]


class Sweep(Described):
    """A sweep's settings. Its band edges are parameters, and it follows `.to(device, dtype)`."""

    units: ClassVar = {"duration": "s", "edges_hz": "Hz"}

    def __init__(
        self, duration: float = 5.0, start_hz: float = 20.0, end_hz: float = 20_000.0
    ) -> None:
        super().__init__()
        check_plain(duration, start_hz, end_hz)
        self.duration = duration
        self.edges_hz = nn.Parameter(torch.tensor([float(start_hz), float(end_hz)]))

    def arguments(self, rate: int) -> tuple[int, float, Tensor, Tensor]:
        """The end is lowered to half the rate, so that one module serves every rate."""
        start, end = self.edges_hz.cpu().double()
        return rate, self.duration, start, end.clamp(max=rate / 2)


class LinearChirp(Sweep):
    """The periodic chirp of Ciba (2026), equations 1 to 3, as `(1, time)`, with its defaults.

    Each of the `periods` is sin(2 pi (f0 t + (f1 - f0) t² / 2T)), from `start_hz` to `end_hz` in
    T = `duration` seconds.

    Example:
        >>> LinearChirp(duration=0.5, periods=3)(8000).shape
        torch.Size([1, 12000])
    """

    units: ClassVar = {"duration": "s", "edges_hz": "Hz", "periods": ""}

    def __init__(
        self,
        duration: float = 5.0,
        start_hz: float = 20.0,
        end_hz: float = 20_000.0,
        periods: int = 10,
    ) -> None:
        super().__init__(duration, start_hz, end_hz)
        check_positive(periods=periods)
        self.periods = periods

    def forward(self, rate: int) -> Tensor:
        period = linear_chirp(*self.arguments(rate), torch.float64)
        return period.repeat(1, self.periods).to(self.edges_hz)


class ExponentialSweep(Sweep):
    """Farina's sweep and its `inverse` filter, each as `(1, time)`.

    x(t) = sin(2 pi f0 L (exp(t / L) - 1)) with L = T / ln(f1 / f0), from `start_hz` to `end_hz` in
    T = `duration` seconds. The inverse is the sweep reversed and tilted by 6 dB per octave, so that
    the two convolve to a pulse of unit gain within the band.

    Example:
        >>> sweep = ExponentialSweep(duration=1.0, start_hz=50, end_hz=3500)
        >>> gain = torch.fft.rfft(sweep(8000)) * torch.fft.rfft(sweep.inverse(8000))
        >>> round(gain[0, 1000].abs().item(), 1)  # at 1 kHz
        1.0
    """

    def forward(self, rate: int) -> Tensor:
        return exponential_sweep(*self.arguments(rate), torch.float64)[None].to(self.edges_hz)

    def inverse(self, rate: int) -> Tensor:
        return inverse_filter(*self.arguments(rate), torch.float64)[None].to(self.edges_hz)


def cepstral_response(
    recorded: Tensor, played: Tensor, rate: int, frame: float = 5.0, floor: float = 1e-5
) -> Tensor:
    """The first half of the zero-phase response between two aligned signals, peaking at 1.

    Frames are rectangular and overlap by half. Each should hold one whole period of the sweep.
    The phase is lost, so dividing by this response equalises a room but does not dry it.
    """
    size = min(round(frame * rate), played.shape[-1])

    def cepstra(audio: Tensor) -> Tensor:
        frames = fit_length(at_least_single(audio), played.shape[-1]).unfold(-1, size, size // 2)
        density = power(torch.fft.rfft(frames))
        least = floor**2 * density.mean(-1, keepdim=True) + TINY
        return torch.fft.irfft(torch.maximum(density, least).log() / 2, size)

    gain = torch.fft.rfft(cepstra(recorded) - cepstra(played)).real.exp()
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
        check_positive(frame=frame)
        self.frame, self.floor = frame, floor

    def forward(self, recorded: Tensor, played: Tensor, rate: int) -> Tensor:
        check_alike("the played sweep", waveform(played), waveform(recorded))
        return cepstral_response(recorded, played, rate, self.frame, self.floor)
