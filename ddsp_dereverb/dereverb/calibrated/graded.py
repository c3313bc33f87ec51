"""The inverse of a measured room, applied in each band as far as the take bears it out."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.complex_response import direct_index
from ddsp_dereverb.dereverb.calibrated.doubt import DOUBT_HZ, Paths, Verdict, find_doubt
from ddsp_dereverb.dereverb.calibrated.drift import (
    GAIN_BAND_HZ,
    channel_gains,
    find_stretch,
    stretched,
)
from ddsp_dereverb.dereverb.calibrated.expected import (
    direct_image,
    expected_inverse,
    without_colour,
)
from ddsp_dereverb.dereverb.calibrated.sparsity import EDGES_HZ, summed
from ddsp_dereverb.dereverb.calibrated.stacks import Bins, Stack, stacks
from ddsp_dereverb.dereverb.ciba.deconvolution import Calibration, DecayedDeconvolution
from ddsp_dereverb.dereverb.ciba.division import (
    ENVELOPE_HZ,
    envelope,
    speech_band_mean,
)
from ddsp_dereverb.dereverb.ciba.fading import FADING_STFT
from ddsp_dereverb.dsp.convolution import fit_length, long_irfft, long_rfft
from ddsp_dereverb.dsp.curves import band_weight, over_log_frequency, regrid
from ddsp_dereverb.dsp.lengths import (
    GivenLengths,
    Lengths,
    as_batch,
    listed,
    of_items,
    of_rows,
    within,
)
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import bin_frequencies, full_precision, power, waveform
from ddsp_dereverb.simulation.movement import split_direct

# Of the plain inverse with which the stretch is found.
EPSILON = 1e-2
# Of the response's smoothed power, which stays unknown even where the tail is faint.
FLOOR = 0.005
# The direct sound reaches the last microphone within this time of the first.
SPREAD_SECONDS = 0.01
# With more doubt than this in every band, the inverse has nothing to add.
USELESS_DOUBT = 0.7


class Inverted(NamedTuple):
    """Two `(batch, channel, time)` versions of a take, with one and the same direct sound.

    Attributes:
        heard: The take, with the colour of the path taken out if that is surely the sweep's.
        inverted: The take after the inverse.
        local_fit: `(batch, channel, window)`: from 0 to 1, how well it fits over time.
        fit: `(batch,)`: the mean of that over the sound.
        audible: `(batch,)`: whether any sound rose above the noise.
        doubt: `(batch, channel, band)`, as in `Verdict`.
    """

    heard: Tensor
    inverted: Tensor
    local_fit: Tensor
    fit: Tensor
    audible: Tensor
    doubt: Tensor

    @property
    def useful(self) -> Tensor:
        """`(batch, channel)`: whether the profile fits anywhere."""
        return self.doubt.amin(-1) < USELESS_DOUBT


class SplitRoom(NamedTuple):
    """A response as its direct sound and its tail, at the `gains` of a take's channels.

    `late` is how many samples after the first each channel hears the source. The rest is as in
    `Paths`.
    """

    gains: Tensor
    late: Tensor
    direct: Tensor
    tail_taps: Tensor
    tail_power: Tensor
    colour: Tensor


def total(transfer: Tensor) -> Tensor:
    return summed(power(transfer))


def split_room(heard: Tensor, response: Tensor, bins: Bins) -> tuple[SplitRoom, Tensor]:
    """The room in parts, and its whole transfer function."""
    lead, rate, hz = bins.lead, bins.rate, bins.hz
    arrival = direct_index(response[..., None, : lead + round(SPREAD_SECONDS * rate)], rate)
    late = arrival - lead if response.shape[-2] > 1 else torch.zeros_like(arrival)
    whole = bins.spectrum(response)
    gains = speech_band_mean(total(whole), hz, bins.band_hz).rsqrt()
    if response.shape[-2] > 1:
        gains = gains * channel_gains(heard, whole * gains, band_weight(hz, *GAIN_BAND_HZ))
    direct_taps, tail_taps = split_direct(response, rate, (lead + late) / rate)
    whole, direct = whole * gains, bins.spectrum(direct_taps) * gains
    powers = torch.stack([power(whole - direct).mean(-2, keepdim=True), total(whole)])
    tail_power, colour = envelope(powers, rate)
    return SplitRoom(gains, late, direct, tail_taps, tail_power, colour), whole


def find_change(
    heard: Tensor, room: SplitRoom, whole: Tensor, bins: Bins
) -> tuple[Tensor, Verdict]:
    """How far the room has stretched, and how much of it is still as measured."""
    # Both searches look only at this band, a little of which a stretch moves out of their sight.
    seen = min(round(1.1 * EDGES_HZ[-1] * bins.size / bins.rate), len(bins.hz))
    whole, measured, direct, tail_power, colour = (
        x[..., :seen] for x in (whole, bins.measured, room.direct, room.tail_power, room.colour)
    )
    plain = whole.conj_physical() * (measured / (total(whole) + EPSILON * colour))
    stretch = find_stretch(heard, plain, bins)
    paths = Paths(direct, stretched(whole - direct, stretch, seen), tail_power, colour)
    return stretch, find_doubt(heard, paths, bins)


def both_versions(
    heard: Tensor, source: Tensor, image: Tensor, flatten: Tensor, bins: Bins
) -> tuple[Tensor, Tensor]:
    """The two sounds of `Inverted`. What the sweep did not cover passes as heard."""
    measured = bins.measured
    flatten = flatten * measured + (1 - measured)
    versions = heard, source * image * measured + heard * (1 - measured)
    first, second = (long_irfft(x * flatten, bins.size)[..., : bins.length] for x in versions)
    return within(first, bins.lengths), within(second, bins.lengths)


def in_order(parts: Sequence[Inverted], items: Sequence[int], samples: int) -> Inverted:
    """As one batch, from parts that hold these `items` one after another."""
    if len(parts) == 1 and parts[0].heard.shape[-1] == samples:
        return parts[0]
    windows, order = max(x.local_fit.shape[-1] for x in parts), torch.tensor(items).argsort()
    padded = [
        part._replace(
            heard=fit_length(part.heard, samples),
            inverted=fit_length(part.inverted, samples),
            local_fit=pad(part.local_fit, (0, windows - part.local_fit.shape[-1]), "replicate"),
        )
        for part in parts
    ]
    return Inverted(*(of_items(torch.cat(field), order) for field in zip(*padded, strict=True)))


class GradedInverse(nn.Module):
    """Inverts the response to expect, given the doubt about the profile in each band.

    The doubt u(f) comes from `find_doubt`, and acts through Ciba's two curves. The tail
    is weighted by exp(-(a + t √u) / decay(f)), with a = -ln(1 - u) / 2 seconds, since late sound
    changes first. The regulariser is ε(f) times the power that this takes off the tail. With no
    doubt that is the exact inverse, and with full doubt it only equalises. A decay of 1 s and an ε
    of 1 come close to the least squared error for a diffuse tail.

    Args:
        linear: Holds the decay and ε curves. By default both are 1.

    Example:
        >>> room = torch.zeros(1, 2000)
        >>> room[0, 160], room[0, 560] = 1.0, 0.5  # its direct sound is 20 ms in
        >>> known = Calibration(room, torch.ones(1, 171))
        >>> GradedInverse()(torch.randn(3, 1, 8000), known, 8000).inverted.shape
        torch.Size([3, 1, 8000])
    """

    def __init__(self, linear: DecayedDeconvolution | None = None) -> None:
        super().__init__()
        self.linear = linear or DecayedDeconvolution(decay=1.0, epsilon=1.0)

    def at_doubt(self, doubt: float) -> DecayedDeconvolution:
        """Ciba's chain with the decay and ε that apply at one small doubt."""
        curves = self.linear.decay_matrix.decay, self.linear.division.epsilon
        decay, epsilon = (curve.values.detach() for curve in curves)
        unknown = doubt / decay + FLOOR * doubt**0.5
        scaled = (decay / doubt**0.5).tolist(), (epsilon * unknown).tolist()
        chain = DecayedDeconvolution("complex", *scaled, learn=(), points_hz=curves[0].points_hz)
        return chain.to(decay)

    def forward(
        self,
        audio: Tensor,
        calibration: Calibration | list[Calibration],
        rate: int,
        lengths: GivenLengths = None,
    ) -> Inverted:
        """`calibration` has the channels of the `(batch, channel, time)` audio, or serves each.

        A list has one for each item.
        """
        audio, lengths = as_batch(waveform(audio, 3), lengths)
        rooms = calibration if isinstance(calibration, list) else [calibration] * len(audio)
        samples, parts, order = listed(lengths, audio), [], []
        for stack in stacks(rooms, samples, audio.shape[1], rate):
            items = of_items(audio[..., : max(samples[item] for item in stack.items)], stack.items)
            with full_precision(audio):
                parts.append(self.invert(items, stack, rate, of_items(lengths, stack.items)))
            order += stack.items
        return in_order(parts, order, audio.shape[-1])

    def invert(self, audio: Tensor, stack: Stack, rate: int, lengths: Lengths) -> Inverted:
        """The channels that a response has are inverted jointly."""
        _, size, response, ratio, band_hz = stack
        rows, lead = audio.reshape(-1, response.shape[-2], audio.shape[-1]), self.linear.lead(rate)
        hz, ends = bin_frequencies(size, rate, audio), (rows.shape[-1], of_rows(lengths, len(rows)))
        bins = Bins(size, lead, rate, hz, band_hz, band_weight(hz, *band_hz), *ends)
        heard = long_rfft(rows, size)

        room, whole = split_room(heard, response, bins)
        stretch, found = find_change(heard, room, whole, bins)
        del whole  # each spectrum is as large as the audio
        inverse = self.graded(room, ratio, stretch, found.doubt, bins)
        source = summed(inverse * heard)
        image = direct_image(response, size, rate, lead, room.late) * room.gains
        flatten = without_colour(image, room.colour, found.doubt, hz, band_hz)
        del room, inverse
        versions = both_versions(heard, source, image, flatten, bins)

        heard, inverted, doubt, local, activity = (
            x.expand(*rows.shape[:2], -1).reshape(*audio.shape[:2], -1)
            for x in (*versions, found.doubt[:, None], found.local_fit, found.activity)
        )
        fit = ((local * activity).sum((1, 2)) + TINY) / (activity.sum((1, 2)) + TINY)
        audible = found.audible.reshape(len(audio), -1).any(1)
        return Inverted(heard, inverted, local, fit, audible, doubt)

    def graded(
        self, room: SplitRoom, ratio: Tensor, stretch: Tensor, band_doubt: Tensor, bins: Bins
    ) -> Tensor:
        """The `(batch, channel, freq)` inverse of the room to expect."""
        # All but the tail itself is smooth, and is worked out on far fewer bins.
        rate, fine = bins.rate, len(bins.hz)
        hz = bin_frequencies(2 * round(rate / 2 / ENVELOPE_HZ), rate, bins.hz)
        doubt = over_log_frequency(band_doubt.log(), DOUBT_HZ, hz).exp()[:, None]
        fading_hz = FADING_STFT.frequencies(rate, hz)
        slower = over_log_frequency(-band_doubt.log() / 2, DOUBT_HZ, fading_hz).exp()[:, None]
        faded = self.linear.decayed(Calibration(room.tail_taps, ratio * slower), rate)
        faded = bins.spectrum(faded) * room.gains
        coherence = (1 - doubt).clamp(min=1e-6) ** (0.5 / self.linear.decay_matrix.decay(hz))
        powers = power(faded).mean(-2, keepdim=True), room.tail_power, room.colour
        left, tail_power, colour = regrid(torch.stack(torch.broadcast_tensors(*powers)), len(hz))
        known = coherence.square() * envelope(left, rate)
        unknown = (tail_power - known).relu() + FLOOR * doubt.sqrt() * colour
        regulariser = regrid(self.linear.division.epsilon(hz) * unknown, fine)
        faded, coherence = stretched(faded, stretch, fine), regrid(coherence, fine)
        return expected_inverse(room.direct, faded, coherence, regulariser, rate)
