"""The stages of Ciba (2026): fading a response bin by bin, and dividing a recording by it."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import (
    Described,
    at_least_single,
    can_look,
    check_alike,
    check_filled,
    check_items,
    check_plain,
)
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
from ddsp_dereverb.dsp.stft import STFT, bin_frequencies, istft, power, stft, waveform
from ddsp_dereverb.dsp.sweeps import fade
from ddsp_dereverb.errors import InputError, bad_setting

FADING_STFT = STFT(2048 / 48_000, 512 / 48_000)

Band = tuple[float, float] | None
# A weak band is more often the loudspeaker's than the room's, and the talker does not share it.
MOST_BOOST_DB = 12.0
ENVELOPE_HZ = 5.0


class BinT60(Described):
    """How long each bin lasts: `(..., time)` audio to `(..., freq)` seconds.

    With E(k, n) the share of bin k's energy from frame n on, it is the time at which E falls to
    `threshold` (equations 11 to 15). Ciba (2026) calls this T60, though 0.001 is -30 dB.

    Example:
        >>> seconds = torch.arange(8000) / 8000
        >>> tone = torch.sin(2 * math.pi * 1000 * seconds) * 10 ** (-3 * seconds)  # 60 dB in 1 s
        >>> round(BinT60()(tone, 8000)[43].item(), 1)  # the bin at 1 kHz
        0.5
    """

    units: ClassVar = {"threshold": ""}

    def __init__(self, threshold: float = 1e-3) -> None:
        super().__init__()
        if not 0 < threshold < 1:
            raise bad_setting(f"the threshold is {threshold}", "give a share, such as 0.001")
        self.threshold = threshold

    def forward(self, audio: Tensor, rate: int) -> Tensor:
        density, least = power(FADING_STFT(audio, rate)), self.threshold
        remaining = pad(density.flip(-1).cumsum(-1).flip(-1), (0, 1))
        share = remaining / (remaining[..., :1] + TINY)
        after = (share >= least).sum(-1, keepdim=True).clamp(min=1)
        # The crossing is interpolated between frames, so it passes gradients.
        above, below = share.gather(-1, after - 1), share.gather(-1, after)
        part = ((above - least) / (above - below).clamp(min=1e-9)).clamp(0, 1)
        seconds: Tensor = (after - 1 + part)[..., 0] * FADING_STFT.seconds_per_frame(rate)
        return seconds


_BIN_T60 = BinT60()


def t60_ratio(recorded: Tensor, played: Tensor, rate: int) -> Tensor:
    """`(..., freq)`: how much longer each bin lasts in an aligned recording than in its sweep.

    It is the quotient of their `BinT60`, each taken as at least one hop.

    Example:
        >>> played = torch.randn(1, 8000)
        >>> t60_ratio(played, played, 8000).unique()
        tensor([1.])
    """
    heard, sent = (_BIN_T60(x, rate).clamp(min=FADING_STFT.hop) for x in (recorded, played))
    ratio: Tensor = heard / sent
    return ratio


class DecayMatrix(nn.Module):
    """Fades a response by exp(-t / (decay(f) ratio(f))), `t` seconds after its direct sound.

    These are Ciba's equations 16 to 18. `decay` is a learnable curve in seconds; Ciba implies
    1 s. The response is `(..., channel, time)` before and after, with its direct sound `lead`
    seconds in. `ratio` is the `(..., channel, freq)` quotient of the recording's `BinT60` and the
    sweep's. `matrix` gives the gains themselves, for a spectrum from `transform`.

    In a call, `decay=` replaces the curve's values by `(batch, point)` seconds at `points_hz`, and
    passes gradients to them. A single response then becomes a batch.

    Example:
        >>> faded = DecayMatrix(decay=0.5)(torch.ones(1, 8000), torch.ones(1, 171), 8000)
        >>> round(faded[0, 4000].item(), 2)  # 1 / e after 0.5 s
        0.37
    """

    def __init__(self, decay: Values = 1.0, points_hz: Sequence[float] = OCTAVES_HZ) -> None:
        super().__init__()
        self.decay = Curve(decay, points_hz, "s")

    @property
    def transform(self) -> STFT:
        """The STFT in whose bins and frames the matrix is: 42.7 ms frames, 10.7 ms apart."""
        return FADING_STFT

    def matrix(
        self,
        ratio: Tensor,
        frames: int,
        rate: int,
        lead: float = 0.0,
        *,
        decay: Values | None = None,
    ) -> Tensor:
        """`(..., freq, frame)` gains for a response whose direct sound is `lead` seconds in."""
        ratio = at_least_single(ratio)
        hz = FADING_STFT.frequencies(rate, ratio)
        if ratio.is_complex() or ratio.shape[-1:] != hz.shape:
            cause = f"the ratio is shaped {tuple(ratio.shape)}"
            remedy = f"give a real (..., {len(hz)}), from BinT60 at this rate"
            raise InputError("bad_shape", cause, remedy)
        frame = torch.arange(frames, device=ratio.device, dtype=ratio.dtype)
        seconds = (frame * FADING_STFT.seconds_per_frame(rate) - lead).clamp(min=0)
        constant = ratio * self.decay.per_item(hz, decay) + TINY  # silence has a ratio of 0
        return (-seconds / constant[..., None]).clamp(min=-40).exp()

    def forward(
        self,
        response: Tensor,
        ratio: Tensor,
        rate: int,
        lead: float = 0.0,
        *,
        decay: Values | None = None,
    ) -> Tensor:
        spectrum = FADING_STFT(response, rate)
        check_alike("the ratio", ratio, response)
        for items in (response.shape[:-2], ratio.shape[:-2]):
            if isinstance(decay, Tensor) and items.numel() > 1:
                check_items("the decays", decay.shape[:-1], items)
        faded = spectrum * self.matrix(ratio, spectrum.shape[-1], rate, lead, decay=decay)
        return FADING_STFT.inverse(faded, rate, response.shape[-1])


class OverallDecay(Described):
    """Fades a response by exp(-per_second t) at all frequencies. `per_second` is learnable.

    It follows the decay matrix in Ciba's chain. The response is `(..., time)` before and after, and
    `t` counts seconds from its direct sound, which is `lead` seconds in.

    Example:
        >>> round(OverallDecay(per_second=2.0)(torch.ones(1, 8000), 8000)[0, 4000].item(), 2)
        0.37
    """

    units: ClassVar = {"per_second": ""}

    def __init__(self, per_second: float = 0.0) -> None:
        super().__init__()
        check_plain(per_second)
        if not 0 <= per_second < math.inf:
            raise bad_setting(f"the overall decay must be 0 or more, not {per_second}")
        self.per_second = nn.Parameter(torch.tensor(float(per_second)))

    def forward(self, response: Tensor, rate: int, lead: float = 0.0) -> Tensor:
        response = waveform(response)
        index = torch.arange(response.shape[-1], device=response.device, dtype=response.dtype)
        seconds = (index / rate - lead).clamp(min=0)
        return response * torch.exp(-self.per_second.to(response) * seconds)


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
    The audio and the response are `(..., channel, time)`, and the output is as long as the audio.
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

    def _gain(self, transfer: Tensor, rate: int, band_hz: Band, epsilon: Values | None) -> Tensor:
        density, hz = power(transfer), bin_frequencies(2 * transfer.shape[-1] - 2, rate, transfer)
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
        gain = self._gain(transfer_function(response, size, lead), rate, band_hz, epsilon)
        return fade(long_irfft(gain, size).roll(size // 2, -1), size // 8, size // 8)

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
        check_filled(audio)
        check_alike("the response", response, audio)
        if isinstance(epsilon, Tensor):
            check_items("the epsilons", epsilon.shape[:-1], audio.shape[:-2])
        if not framewise:
            taps = self.taps(response, rate, lead, band_hz, epsilon)
            return long_filter(audio, taps, taps.shape[-1] // 2)
        size = response.shape[-1] + response.shape[-1] % 2
        gain = self._gain(transfer_function(response, size, lead), rate, band_hz, epsilon)
        framing = rate, size / rate, size / rate / 2
        return istft(stft(audio, *framing) * gain[..., None], *framing, length=audio.shape[-1])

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
