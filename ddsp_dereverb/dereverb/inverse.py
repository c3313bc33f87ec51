"""The inverse of a measured room, applied in each band as far as the take bears it out."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dereverb.ciba import (
    ENVELOPE_HZ,
    FADING_STFT,
    boost_limit,
    envelope,
    speech_band_mean,
    transfer_function,
)
from ddsp_dereverb.dereverb.deconvolution import Calibration, DecayedDeconvolution
from ddsp_dereverb.dereverb.searches import (
    DOUBT_HZ,
    Bins,
    SplitRoom,
    find_change,
    split_room,
    stretched,
    summed,
)
from ddsp_dereverb.dsp.convolution import fast_size, fit_length, long_irfft, long_rfft
from ddsp_dereverb.dsp.curves import band_weight, over_log_frequency, regrid, smooth_over_octaves
from ddsp_dereverb.dsp.devices import constant
from ddsp_dereverb.dsp.lengths import (
    GivenLengths,
    Lengths,
    checked_batch,
    listed,
    of_items,
    of_rows,
    stacked,
    within,
)
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import bin_frequencies, full_precision, power
from ddsp_dereverb.errors import InputError

# Stretching interpolates between bins, which must lie close for that: the FFT spans at least this
# many lengths of the response, and this many seconds.
LEAST_FFT_RESPONSES, LEAST_FFT_SECONDS = 6, 8

# Reflections within this time colour a voice, and are not heard as a room.
COLOUR_SECONDS = 0.03
# The first wave has passed this long after its peak.
FIRST_WAVE_SECONDS = 0.0015
IMAGE_SECONDS = 0.064
# Doubts, in the middle of the speech band, between which the source stops being the loudspeaker.
LOUDSPEAKER_DOUBTS = (0.005, 0.02)

# Of the response's smoothed power, which stays unknown even where the tail is faint.
FLOOR = 0.005
# With more doubt than this in every band, the inverse has nothing to add.
USELESS_DOUBT = 0.7


def fft_size(length: int, taps: int, rate: int) -> int:
    """Long enough for stretching, and for the inverse to ring both ways without wrapping.

    It has four sizes to the octave, so that clips of about one length can share it.
    """
    seconds = max((length + 2 * taps) / rate, LEAST_FFT_RESPONSES * taps / rate, LEAST_FFT_SECONDS)
    step = 2 ** (math.floor(math.log2(seconds)) - 2)
    return fast_size(math.ceil(seconds / step) * step * rate)


def direct_image(
    response: Tensor, size: int, rate: int, lead: int, late: Tensor | float = 0
) -> Tensor:
    """The `(..., freq)` filter from a dry voice to that voice as it first reaches a microphone.

    It has the phase of the first wave, and the broad colour of the first 30 ms. A listener cannot
    tell that colour from the voice's own, so no network is asked to. `lead` is the index of the
    direct sound, which reaches each channel `late` samples later. `size` is that of the FFT.
    """
    short = fast_size(round(IMAGE_SECONDS * rate))
    response = fit_length(response, short)
    seconds = (
        torch.arange(short, device=response.device, dtype=response.dtype) - lead - late
    ) / rate
    early = response * torch.cos(math.pi / 2 * (seconds / COLOUR_SECONDS).clamp(0, 1))
    colour = smooth_over_octaves(power(torch.fft.rfft(early)), 1.5, least_bins=8) + 1e-20
    first = response * (2 - 2 * seconds / FIRST_WAVE_SECONDS).clamp(0, 1)
    wave = transfer_function(first, short, lead)
    taps = torch.fft.irfft(wave * (colour / (power(wave) + 1e-6 * colour)).sqrt(), short)
    taper = torch.hann_window(short, device=taps.device, dtype=taps.dtype)
    return transfer_function(taps.roll(short // 2, -1) * taper, size, short // 2)


def without_colour(
    image: Tensor, whole: Tensor, doubt: Tensor, hz: Tensor, band_hz: tuple[Tensor, Tensor]
) -> Tensor:
    """The `(batch, 1, freq)` filter that undoes `image`, for items that fit their profile closely.

    Only the loudspeaker itself fits so closely. A live talker does not share its colour.
    `whole` is the smoothed power of the whole response.
    """
    sure, unsure = LOUDSPEAKER_DOUBTS
    # A talker's doubt is 16 times as large at 4 kHz as at 1 kHz. One that hardly rises is noise.
    middle = doubt[:, 1:4].log().mean(1).exp().minimum(doubt[:, 4] / 8)[:, None, None]
    share = ((unsure - middle) / (unsure - sure)).clamp(0, 1)
    colour = power(image).mean(-2, keepdim=True) + 1e-12
    shape = colour / speech_band_mean(colour, hz, band_hz)
    # A bass that is weak in the first wave may be strong in the room, and so far above the noise.
    gain = (boost_limit(shape.maximum(whole)) * shape.rsqrt()) ** share
    if image.shape[-2] > 1:
        return gain
    return gain * torch.where(share > 0.5, image.conj_physical() * colour.rsqrt(), 1)


def expected_inverse(
    direct: Tensor, tail: Tensor, coherence: Tensor, regulariser: Tensor, rate: float
) -> Tensor:
    """G = E* / (|E|² + regulariser), scaled so that it keeps a dry voice's power in every band.

    E = `direct` + `coherence` `tail` is the transfer function to expect. All are `(..., channel,
    freq)`, and |E|² is summed over the channels, as the filtered channels are to be.
    """
    expected = direct + coherence * tail
    density = power(expected).sum(-2, keepdim=True)
    total = density + regulariser
    return expected.conj_physical() * (envelope(density / total, rate).rsqrt() / total)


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
        linear = DecayedDeconvolution("complex", *scaled, learn=(), points_hz=curves[0].points_hz)
        return linear.to(decay)

    def forward(
        self,
        audio: Tensor,
        calibration: Calibration | list[Calibration],
        rate: int,
        lengths: GivenLengths = None,
    ) -> Inverted:
        """`calibration` has the channels of the `(batch, channel, time)` audio, or serves each.

        `Room.calibration` makes one. A list has one for each item.
        """
        audio, lengths = checked_batch(audio, rate, lengths, 3)
        rooms = calibration if isinstance(calibration, list) else [calibration] * len(audio)
        channels, bins = audio.shape[1], len(FADING_STFT.frequencies(rate, torch.empty(0)))
        if not all(isinstance(x, Calibration) and x.ratio.shape[-1] == bins for x in rooms):
            cause = f"the room is not a calibration at {rate} Hz"
            raise InputError("wrong_kind", cause, 'give room.calibration("complex", rate, audio)')
        if len(rooms) != len(audio) or any(len(x.response) not in (1, channels) for x in rooms):
            cause = f"the rooms do not match {len(audio)} items of {channels} channels"
            remedy = "give one room or one for each item, with the audio's channels or a single one"
            raise InputError("bad_shape", cause, remedy)
        # The search for the doubt feels the FFT's size, so each item gets the one it would alone.
        samples, parts = listed(lengths, audio), []
        groups: dict[tuple[int, int], list[int]] = {}
        for item, room in enumerate(rooms):
            size = fft_size(samples[item], room.response.shape[-1], rate)
            groups.setdefault((size, len(room.response)), []).append(item)
        for (size, _), items in groups.items():
            part = of_items(audio[..., : max(samples[item] for item in items)], items)
            theirs, own = [rooms[item] for item in items], of_items(lengths, items)
            with full_precision(audio):
                parts.append(self._inverted(part, theirs, size, rate, own))
        return in_order(parts, list(chain(*groups.values())), audio.shape[-1])

    def _inverted(
        self, audio: Tensor, rooms: list[Calibration], size: int, rate: int, lengths: Lengths
    ) -> Inverted:
        """Through one FFT of `size`. The channels that a response has are inverted jointly."""
        heard_by, lead = len(rooms[0].response), self.linear.lead(rate)
        rows = audio.reshape(-1, heard_by, audio.shape[-1])
        rooms = [room for room in rooms for _ in range(len(rows) // len(audio))]
        rooms = rooms[:1] if all(room is rooms[0] for room in rooms) else rooms
        response = stacked([room.response for room in rooms])
        ratio = torch.stack([room.ratio.expand(heard_by, -1) for room in rooms])
        edges = constant([room.band_hz or (10.0, rate / 2) for room in rooms], response)
        band_hz = edges[:, :1, None], edges[:, 1:, None]
        hz, ends = bin_frequencies(size, rate, audio), (rows.shape[-1], of_rows(lengths, len(rows)))
        bins = Bins(size, lead, rate, hz, band_hz, band_weight(hz, *band_hz), *ends)
        heard = long_rfft(rows, size)

        room, whole = split_room(heard, response, bins)
        stretch, found = find_change(heard, room, whole, bins)
        del whole  # each spectrum is as large as the audio
        inverse = self._graded(room, ratio, stretch, found.doubt, bins)
        source = summed(inverse * heard)
        image = direct_image(response, size, rate, lead, room.late) * room.gains
        flatten = without_colour(image, room.colour, found.doubt, hz, band_hz)
        del room, inverse
        unmeasured = 1 - bins.measured  # what the sweep did not cover passes as heard
        flatten = flatten * bins.measured + unmeasured
        spectra = heard, source * image * bins.measured + heard * unmeasured
        versions = [long_irfft(x * flatten, size)[..., : bins.length] for x in spectra]
        versions = [within(x, bins.lengths) for x in versions]

        heard, inverted, doubt, local, activity = (
            x.expand(*rows.shape[:2], -1).reshape(*audio.shape[:2], -1)
            for x in (*versions, found.doubt[:, None], found.local_fit, found.activity)
        )
        fit = ((local * activity).sum((1, 2)) + TINY) / (activity.sum((1, 2)) + TINY)
        audible = found.audible.reshape(len(audio), -1).any(1)
        return Inverted(heard, inverted, local, fit, audible, doubt)

    def _graded(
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
