"""Regularised spectral division by a response (Ciba's equation 19), with a learnable epsilon."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.checks import can_look, check_items
from ddsp_dereverb.dsp.convolution import fast_size, fit_length, long_filter, long_irfft, long_rfft
from ddsp_dereverb.dsp.curves import (
    OCTAVES_HZ,
    Curve,
    Values,
    band_weight,
    regrid,
    smooth_over_octaves,
)
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import bin_frequencies, istft, power, stft, waveform
from ddsp_dereverb.dsp.sweeps import fade

Band = tuple[float, float] | None
# A weak band is more often the loudspeaker's than the room's, and the talker does not share it.
MOST_BOOST_DB = 12.0
ENVELOPE_HZ = 5.0


def transfer_function(response: Tensor, size: int, lead: int) -> Tensor:
    """The spectrum of a response with time zero moved to its direct sound."""
    return long_rfft(fit_length(response, size).roll(-lead, -1), size)


def envelope(density: Tensor, rate: float) -> Tensor:
    """The broad shape of a power spectrum, without the room's peaks and notches."""
    coarse = regrid(density, min(round(rate / 2 / ENVELOPE_HZ) + 1, density.shape[-1]))
    return regrid(smooth_over_octaves(coarse, 2 / 3, least_bins=4), density.shape[-1]) + TINY


def speech_band_mean(density: Tensor, hz: Tensor, band_hz: Band | tuple[Tensor, Tensor]) -> Tensor:
    """The mean over the octaves from 200 Hz to 3.6 kHz that were measured."""
    if can_look(hz):  # the rest has no weight, and is most of a long FFT
        hz = hz[: int((hz < 3600).sum())]
        density = density[..., : len(hz)]
    weight = band_weight(hz, 200, 3600) / hz.clamp(min=1)
    if band_hz:
        weight = weight * (band_weight(hz, *band_hz) + 1e-6)
    return (density * weight).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True) + TINY


def boost_limit(shape: Tensor) -> Tensor:
    """The gain that holds an inverse's broad boost to `MOST_BOOST_DB`, for a unit-mean envelope."""
    return (shape * 10 ** (MOST_BOOST_DB / 10)).clamp(max=1).sqrt()


class SpectralDivision(nn.Module):
    """Filters by H* / (|H|² + epsilon(f) S(f)), where S is |H|² smoothed over 2/3 octave.

    H is scaled to unit power in the speech band, so the output keeps about the input's level.
    Outside `band_hz` the audio passes unchanged.

    This is Ciba's equation 19 with a regulariser: `epsilon` is a learnable `Curve` with no unit.
    The audio and the response are `(..., channel, time)`, and the output has the audio's shape.
    In a call, `epsilon=` replaces the curve's values by `(batch, point)` ones at `points_hz`, and
    passes gradients to them.

    Example:
        >>> echo = torch.zeros(1, 4000)
        >>> echo[0, 0], echo[0, 400] = 1.0, 0.5
        >>> dried = SpectralDivision()(echo, echo, 8000)
        >>> bool(dried[0, 400].abs() < 0.02 * dried[0, 0])
        True
    """

    def __init__(self, epsilon: Values = 1e-3, points_hz: Sequence[float] = OCTAVES_HZ) -> None:
        super().__init__()
        self.epsilon = Curve(epsilon, points_hz)

    def gain(
        self,
        response: Tensor,
        size: int,
        rate: int,
        lead: int,
        band_hz: Band,
        epsilon: Values | None = None,
    ) -> Tensor:
        transfer = transfer_function(response, size, lead)
        density, hz = power(transfer), bin_frequencies(size, rate, transfer)
        shape, level = envelope(density, rate), speech_band_mean(density, hz, band_hz)
        floor = shape * self.epsilon.per_item(hz, epsilon)
        scale = level.sqrt() * boost_limit(shape / level) / (density + floor)
        measured = band_weight(hz, *band_hz) if band_hz else 1
        scale = scale * measured
        # In parts, since `vmap` has no rule for `conj_physical`.
        return torch.complex(transfer.real * scale + (1 - measured), -transfer.imag * scale)

    def taps(
        self,
        response: Tensor,
        rate: int,
        lead: int = 0,
        band_hz: Band = None,
        epsilon: Values | None = None,
    ) -> Tensor:
        """The division as a filter with time zero in its middle, since an inverse is not causal."""
        size = fast_size(min(max(4 * response.shape[-1], rate), 12 * rate))
        taps = long_irfft(self.gain(response, size, rate, lead, band_hz, epsilon), size)
        return fade(taps.roll(size // 2, -1), size // 8, size // 8)

    def forward(
        self,
        audio: Tensor,
        response: Tensor,
        rate: int,
        lead: int = 0,
        band_hz: Band = None,
        *,
        epsilon: Values | None = None,
        framewise: bool = False,
    ) -> Tensor:
        """`lead` is the index of the response's direct sound."""
        audio, response = waveform(audio), waveform(response)
        if isinstance(epsilon, Tensor):
            check_items("the epsilons", epsilon.shape[:-1], audio.shape[:-2])
        if not framewise:
            taps = self.taps(response, rate, lead, band_hz, epsilon)
            return long_filter(audio, taps, taps.shape[-1] // 2)
        size = response.shape[-1] + response.shape[-1] % 2
        frame, gain = size / rate, self.gain(response, size, rate, lead, band_hz, epsilon)
        divided = stft(audio, rate, frame, frame / 2) * gain[..., None]
        return istft(divided, rate, frame, frame / 2, length=audio.shape[-1])

    def framewise(
        self,
        audio: Tensor,
        response: Tensor,
        rate: int,
        band_hz: Band = None,
        *,
        epsilon: Values | None = None,
    ) -> Tensor:
        """As in Ciba (2026): in half-overlapping Hann frames as long as the response."""
        divided: Tensor = self(audio, response, rate, 0, band_hz, epsilon=epsilon, framewise=True)
        return divided
