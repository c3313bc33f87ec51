"""A response in bands, from its direct sound on: its energy over time, and how its ears agree."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.decay import steps_of
from ddsp_dereverb.acoustics.faults import Fault, Measured, needed_range
from ddsp_dereverb.dsp.bands import band_delay, bandwidth, each_band, ringing_time
from ddsp_dereverb.dsp.checks import can_look, check_finite
from ddsp_dereverb.dsp.convolution import fast_size, fit_length
from ddsp_dereverb.dsp.stft import power, waveform
from ddsp_dereverb.errors import InputError

STEP = 0.0005  # seconds per value of the envelope
LEAD = 0.01  # seconds kept before the onset, for the rise of the direct sound
DIRECT = 0.0025  # seconds after the onset that count as direct sound
LONGEST_PRE_DELAY = 0.5  # seconds from the direct sound to the reverberation
# Seconds: where the early and the late sound of IACC end, and the longest lag between the ears.
EARLY, LATEST, LONGEST_LAG = 0.08, 1.0, 0.001


@dataclass(frozen=True)
class Filterbank:
    """The bands of an analysis, followed by the unfiltered signal."""

    rate: float
    centres: Sequence[float]
    fraction: int
    reverse: bool

    def __post_init__(self) -> None:
        if not self.centres:
            cause = f"no band fits a rate of {self.rate:g} Hz"
            raise InputError("bad_rate", cause, "give the sample rate in hertz")

    @property
    def size(self) -> int:
        """Samples for each value of an envelope."""
        return max(round(STEP * self.rate), 1)

    @property
    def step(self) -> float:
        return self.size / self.rate

    @property
    def ringing(self) -> int:
        """Samples in which the lowest band falls by 60 dB."""
        return math.ceil(ringing_time(self.centres[0], self.fraction) * self.rate / 2)

    @property
    def lead(self) -> int:
        """Samples of input before the onset."""
        return round(LEAD * self.rate)

    def widths(self, like: Tensor) -> Tensor:
        """In hertz. That of the unfiltered signal is a guess, as its spectrum is not known."""
        widths = [bandwidth(hz, self.fraction) for hz in self.centres]
        return like.new_tensor([*widths, self.rate / 8])

    def split(self, audio: Tensor) -> Iterator[tuple[Tensor, int]]:
        """Each band, and the sample of it at which the onset comes out of the filter."""
        # Reversed filters ring before the sound; forward ones push its end later.
        before = self.ringing if self.reverse else 0
        delays = [round(band_delay(hz, self.fraction) * self.rate) for hz in self.centres]
        padded = pad(audio, (before, delays[0]))
        bands = each_band(padded, self.rate, self.centres, self.fraction, self.reverse)
        for band, delay in zip(bands, delays, strict=True):
            yield band, before + self.lead + (-delay if self.reverse else delay)
        yield padded, before + self.lead


class Envelope(NamedTuple):
    """Energies of shape `(..., band)`; `steps` has a time axis as well."""

    steps: Tensor  # from the onset on
    before: Tensor  # what the rise and the filter put ahead of the onset
    direct: Tensor  # of the direct sound alone
    without_direct: Tensor  # the change in total energy when the direct sound is taken out


def unit_peak(response: Tensor) -> Tensor:
    """Each row scaled to a peak of 1; silence stays silent."""
    peak = response.detach().abs().amax(-1, keepdim=True)
    return response / torch.where(peak > 0, peak, 1)


def checked_response(response: Tensor, axes: int) -> Tensor:
    """A caller's `(..., time)` or, with two `axes`, `(..., channel, time)` taps at `unit_peak`."""
    response = waveform(response)
    if response.ndim < axes or response.numel() == 0:
        cause = f"the response has shape {tuple(response.shape)}"
        raise InputError("bad_shape", cause, "give (..., channel, time) with samples")
    if can_look(response):
        check_finite("response", response, "repair it")
    return unit_peak(response)


def find_extent(response: Tensor, rate: float) -> tuple[Tensor, Tensor]:
    """The onset of each row of peak 1, and the sample after its last sound.

    The onset is the first sample within 20 dB of the peak (ISO 3382-1, A.3.4), or nearer to the
    peak where the noise would reach that: at the end, or ahead of any pre-delay.
    """
    size, index = response.detach().abs(), steps_of(response)
    end = ((size > 1e-7) * (index + 1)).amax(-1, keepdim=True)
    earliest = size.argmax(-1, keepdim=True) - round((LONGEST_PRE_DELAY + 0.1) * rate)

    def mean_square(start: Tensor, stop: Tensor) -> Tensor:
        inside = (index >= start) & (index < stop)
        return (size.square() * inside).sum(-1, keepdim=True) / (stop - start).clamp(min=1)

    noise = mean_square(end * 9 // 10, end).maximum(mean_square(earliest - rate // 10, earliest))
    loud = (size >= (6 * noise.sqrt()).clamp(0.1, 0.5)) & (index >= earliest)
    return loud.byte().argmax(-1), end[..., 0]


def cut(response: Tensor, start: Tensor, samples: int) -> Tensor:
    """`samples` of each row from its own `start`, with zeros outside the response."""
    index = start[..., None] + torch.arange(samples, device=response.device)
    inside = (index >= 0) & (index < response.shape[-1])
    return response.gather(-1, index.clamp(0, response.shape[-1] - 1)) * inside


def hilbert_power(audio: Tensor) -> Tensor:
    """Half the squared magnitude of the analytic signal: x² without its ripple."""
    size = fast_size(2 * audio.shape[-1])
    spectrum = torch.fft.rfft(audio, size)
    one_sided = torch.cat([spectrum[..., :1], 2 * spectrum[..., 1:-1], spectrum[..., -1:]], -1)
    return power(torch.fft.ifft(one_sided, size)[..., : audio.shape[-1]]) / 2


def direct_sound(aligned: Tensor, bank: Filterbank) -> Tensor:
    """The response up to `DIRECT`, faded over 1 ms so that the cut adds no click."""
    head = fit_length(aligned, bank.lead + round(2 * DIRECT * bank.rate))
    seconds = (steps_of(head) - bank.lead).to(head.dtype) / bank.rate
    fade = torch.sin(math.pi / 2 * ((DIRECT - seconds) / 0.001 + 0.5).clamp(0, 1)).square()
    return pad(head * fade, (0, bank.ringing))


def band_envelopes(aligned: Tensor, bank: Filterbank, hilbert: bool) -> Envelope:
    """The envelope of rows whose onset is at sample `bank.lead`."""
    count, size = (aligned.shape[-1] - bank.lead) // bank.size, bank.size
    # A band filter is slower than the direct sound is long, so that is cut out before filtering.
    direct_bands = bank.split(direct_sound(aligned, bank))
    rows = []
    for (band, onset), (direct, _) in zip(bank.split(aligned), direct_bands, strict=True):
        energy = hilbert_power(band) if hilbert else band.square()
        steps = energy[..., onset : onset + count * size].unflatten(-1, (count, size)).sum(-1)
        overlap = (direct * fit_length(band, direct.shape[-1])).sum(-1)
        alone = direct.square().sum(-1)
        rows.append((steps, energy[..., :onset].sum(-1), alone, alone - 2 * overlap))
    return Envelope(*(torch.stack(parts, aligned.ndim - 1) for parts in zip(*rows, strict=True)))


def peak_correlation(ears: Tensor, rate: float) -> Tensor:
    """max |sum l(t) r(t + lag)| / sqrt(sum l² sum r²) of `(..., 2, time)`, within 1 ms of lag."""
    lag = max(round(LONGEST_LAG * rate), 1)
    size = fast_size(ears.shape[-1] + lag)
    unit = ears * ears.square().sum(-1, keepdim=True).clamp(min=1e-20).rsqrt()
    left, right = torch.fft.rfft(unit, size).unbind(-2)
    correlation = torch.fft.irfft(left.conj() * right, size)
    return torch.cat([correlation[..., -lag:], correlation[..., : lag + 1]], -1).abs().amax(-1)


def interaural_correlation(
    ears: Tensor, onset: Tensor, crossing: Tensor, bank: Filterbank, range_db: Tensor
) -> Measured:
    """Early and late IACC, both ears cut at the earlier onset. Both channels carry the value.

    The late part runs from 80 ms to the step of the noise's `crossing`, and for 1 s at most.
    """
    if ears.shape[-2] != 2:
        always = (Fault.NOT_TWO_CHANNELS, torch.ones_like(range_db, dtype=torch.bool))
        return dict.fromkeys(("iacc_early", "iacc_late"), (torch.zeros_like(range_db), [always]))
    start = onset.amin(-1, keepdim=True).expand_as(onset) - bank.lead
    end = crossing.amin(-2, keepdim=True) * bank.size
    split, latest = round(EARLY * bank.rate), round(LATEST * bank.rate)
    pairs, bands = [], bank.split(cut(ears, start, bank.lead + latest))
    for (band, zero), stop in zip(bands, end.unbind(-1), strict=True):
        tail = band[..., zero + split : zero + latest]
        parts = band[..., : zero + split], tail * (steps_of(tail) + split < stop[..., None])
        pairs.append(torch.stack([peak_correlation(part, bank.rate) for part in parts]))
    early, late = torch.stack(pairs, -1)[..., None, :].expand(2, *range_db.shape)
    noisy = (Fault.RANGE, range_db.amin(-2, keepdim=True) < needed_range("iacc"))
    # Over a few milliseconds any two narrow bands correlate.
    hidden = (Fault.NO_LATE_SOUND, end < 1.25 * EARLY * bank.rate)
    return {"iacc_early": (early, [noisy]), "iacc_late": (late, [noisy, hidden])}
