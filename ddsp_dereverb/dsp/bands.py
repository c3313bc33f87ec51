"""Octave and third-octave Butterworth bands that meet class 1 of IEC 61260-1."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ddsp_dereverb.dsp.checks import at_least_single
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.stft import bin_frequencies
from ddsp_dereverb.errors import bad_setting

# fmt: off
NOMINAL_THIRDS = (
    50, 63, 80, 100, 125, 160, 200, 250, 315, 400, 500, 630, 800, 1000, 1250, 1600, 2000,
    2500, 3150, 4000, 5000, 6300, 8000, 10_000, 12_500, 16_000, 20_000,
)
# fmt: on
# The fourth-order Butterworth prototype is 1 / ((s² + a s + 1)(s² + b s + 1)) with these a and b.
DAMPINGS = (2 * math.sin(math.pi / 8), 2 * math.sin(3 * math.pi / 8))
# Planning an FFT costs more than running it, so a few bands share one, up to this many samples.
GROUP_SAMPLES = 2**23


def band_edges(centre: float, fraction: int) -> tuple[float, float]:
    """The -3 dB frequencies in hertz of the base-ten band with this nominal centre."""
    if fraction not in (1, 3):
        raise bad_setting(f"bands are 1/1 or 1/3 octave wide, not 1/{fraction}", "give 1 or 3")
    exact = 10 ** (round(10 * math.log10(centre)) / 10)
    half = 10 ** (0.15 / fraction)
    return exact / half, exact * half


def bandwidth(centre: float, fraction: int) -> float:
    """The distance in hertz between a band's edges."""
    low, high = band_edges(centre, fraction)
    return high - low


def band_centres(rate: float, fraction: int = 1) -> list[float]:
    """Nominal centres in hertz, from 63 (octaves) or 50 (thirds), of the bands below Nyquist."""
    nominal = NOMINAL_THIRDS[1::3] if fraction == 1 else NOMINAL_THIRDS
    return [float(centre) for centre in nominal if band_edges(centre, fraction)[1] < rate / 2]


def band_delay(centre: float, fraction: int) -> float:
    """The group delay in seconds at the middle of a band."""
    return sum(DAMPINGS) / (math.pi * bandwidth(centre, fraction))


def ringing_time(centre: float, fraction: int) -> float:
    """The seconds that a band's slowest pole takes to fall by 120 dB."""
    return 6 * math.log(10) / (math.pi * bandwidth(centre, fraction) * DAMPINGS[0] / 2)


def band_gain(warped: Tensor, rate: float, centre: float, fraction: int) -> Tensor:
    """The complex gain of the bilinear band-pass at `warped = tan(pi f / rate)`."""
    edges = band_edges(centre, fraction)
    if edges[1] >= rate / 2:
        cause = f"the {centre:g} Hz band reaches past half the rate of {rate:g} Hz"
        raise bad_setting(cause, "choose a lower band")
    low, high = (math.tan(math.pi * edge / rate) for edge in edges)
    detuning = ((warped - low * high / warped) / (high - low)).clamp(-1e3, 1e3)
    squared = detuning.square()
    shared = 1 - squared
    real = shared.square() - math.prod(DAMPINGS) * squared
    imaginary = sum(DAMPINGS) * shared * detuning
    scale = (1 + squared.square().square()).reciprocal()
    return torch.complex(real * scale, -imaginary * scale)


def each_band(
    audio: Tensor, rate: float, centres: Sequence[float], fraction: int, reverse: bool = False
) -> Iterator[Tensor]:
    """The bands of `band_filter` one at a time, for callers that need not hold them all."""
    length = audio.shape[-1]
    together = min(max(GROUP_SAMPLES // max(audio.numel(), 1), 1), 7)
    for first in range(0, len(centres), together):
        group = centres[first : first + together]
        size = fast_size(length + math.ceil(ringing_time(min(group), fraction) * rate))
        spectrum = torch.fft.rfft(at_least_single(audio), size)[..., None, :]
        # Rounding can carry the last angle past a quarter turn, where the tangent changes sign.
        warped = torch.tan(bin_frequencies(size, math.pi, spectrum)).abs()
        gains = torch.stack([band_gain(warped, rate, centre, fraction) for centre in group])
        bands = torch.fft.irfft(spectrum * (gains.conj_physical() if reverse else gains), size)
        yield from bands[..., :length].unbind(-2)


def band_filter(
    audio: Tensor, rate: float, centres: Sequence[float], fraction: int = 1, reverse: bool = False
) -> Tensor:
    """Split `(..., time)` into `(..., band, time)` with eighth-order Butterworth band-passes.

    |H(f)|² = 1 / (1 + W⁸) with W = (t² - t1 t2) / (t (t2 - t1)), where t = tan(pi f / rate) and
    t1 and t2 are t at the band's edges. The causal filters are applied through the FFT.
    `reverse` runs them backwards in time, so that they ring before a sound and not after it.
    """
    return torch.stack(list(each_band(audio, rate, centres, fraction, reverse)), -2)
