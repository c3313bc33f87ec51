"""The inverse of a measured room, trusted in each band as far as the take bears it out."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ddsp_dereverb.acoustics.complex_response import direct_index
from ddsp_dereverb.dereverb.calibrated.drift import find_stretch, stretched
from ddsp_dereverb.dereverb.calibrated.expected import direct_image, expected_inverse
from ddsp_dereverb.dereverb.calibrated.inverse import GAIN_BAND_HZ, channel_gains, fft_size
from ddsp_dereverb.dereverb.calibrated.staleness import DOUBT_HZ, Paths, Staleness, find_staleness
from ddsp_dereverb.dereverb.ciba.deconvolution import Calibration, DecayedDeconvolution
from ddsp_dereverb.dereverb.ciba.division import (
    boost_limit,
    envelope,
    speech_band_mean,
    transfer_function,
)
from ddsp_dereverb.dereverb.ciba.fading import FADING_STFT
from ddsp_dereverb.dsp.curves import band_weight, over_log_frequency
from ddsp_dereverb.dsp.fourier import long_irfft, long_rfft
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import bin_frequencies, full_precision, power
from ddsp_dereverb.simulation.movement import split_direct

# Of the plain inverse with which the stretch is found.
EPSILON = 1e-2
# Of the response's smoothed power, which stays unknown even where the tail is faint.
FLOOR = 0.005
# The direct sound reaches the last microphone within this time of the first.
SPREAD_SECONDS = 0.01
# Doubts, in the middle of the speech band, between which the source stops being the loudspeaker.
LOUDSPEAKER_DOUBTS = (0.005, 0.02)
# With more doubt than this in every band, the inverse has nothing to add.
USELESS_DOUBT = 0.7


class Inverted(NamedTuple):
    """Two `(batch, channel, time)` versions of a take, with one and the same direct sound.

    Attributes:
        heard: The take, with the colour of the path taken out if that is surely the sweep's.
        inverted: The take after the inverse.
        useful: `(batch, channel)`: whether the profile fits anywhere.
        holds: `(batch, channel, window)`: from 0 to 1, how well it fits over time.
        fit: `(batch,)`: the mean of that over the sound.
        audible: `(batch,)`: whether any sound rose above the noise.
    """

    heard: Tensor
    inverted: Tensor
    useful: Tensor
    holds: Tensor
    fit: Tensor
    audible: Tensor


class GradedInverse(nn.Module):
    """Inverts the response to expect, given how stale the profile proves to be in each band.

    The doubt u(f) comes from `find_staleness`, and acts through the paper's two curves. The tail
    is weighted by exp(-(a + t √u) / decay(f)), with a = -ln(1 - u) / 2 seconds, since late sound
    goes stale first. The regulariser is ε(f) times the power that this takes off the tail. With no
    doubt that is the exact inverse, and with full doubt it only equalises. A decay of 1 s and an ε
    of 1 come close to the least squared error for a diffuse tail.

    Args:
        linear: Holds the decay and ε curves.
    """

    def __init__(self, linear: DecayedDeconvolution) -> None:
        super().__init__()
        self.linear = linear

    def at_doubt(self, doubt: float) -> DecayedDeconvolution:
        """The paper's chain with the decay and ε that apply at one small doubt."""
        curves = (self.linear.decay_matrix.decay, self.linear.division.epsilon)
        decay, epsilon = (curve.log_values.detach().exp() for curve in curves)
        unknown = doubt / decay + FLOOR * doubt**0.5
        scaled = (decay / doubt**0.5).tolist(), (epsilon * unknown).tolist()
        return DecayedDeconvolution("complex", *scaled, learn=()).to(decay)

    def faded_tail(self, tail: Tensor, ratio: Tensor, doubt: Tensor, rate: int) -> Tensor:
        hz = FADING_STFT.frequencies(rate, tail)
        slower = over_log_frequency(-doubt.log() / 2, DOUBT_HZ, hz).exp()[:, None]
        return self.linear.decayed(Calibration(tail, ratio * slower), rate)

    def forward(self, audio: Tensor, calibration: Calibration, rate: int) -> Inverted:
        """`calibration` has the channels of the `(batch, channel, time)` audio, or serves each."""
        rows = audio.reshape(-1, len(calibration.response), audio.shape[-1])
        with full_precision(audio):
            versions, found = self.invert(rows, calibration, rate)
        heard, inverted = versions.reshape(2, *audio.shape).unbind()
        by_channel = (*audio.shape[:2], -1)
        holds, activity = (x.expand(*rows.shape[:2], -1).reshape(by_channel) for x in found[1:3])
        useful = (found.doubt.amin(1, keepdim=True) < USELESS_DOUBT).expand(rows.shape[:2])
        fit = ((holds * activity).sum((1, 2)) + TINY) / (activity.sum((1, 2)) + TINY)
        audible = found.audible.reshape(len(audio), -1).any(1)
        return Inverted(heard, inverted, useful.reshape(audio.shape[:2]), holds, fit, audible)

    def invert(
        self, audio: Tensor, calibration: Calibration, rate: int
    ) -> tuple[Tensor, Staleness]:
        """The two versions of `Inverted`, stacked. The channels are inverted jointly."""
        response, lead, length = calibration.response, self.linear.lead(rate), audio.shape[-1]
        size = fft_size(length, response.shape[-1], rate)
        band_hz = calibration.band_hz or (10.0, rate / 2)
        heard, hz = long_rfft(audio, size), bin_frequencies(size, rate, audio)
        measured = band_weight(hz, *band_hz)

        def spectrum(taps: Tensor) -> Tensor:
            return transfer_function(taps, size, lead)

        def total(transfer: Tensor) -> Tensor:
            return power(transfer).sum(-2, keepdim=True)

        # The paths from the source, with the gains that the channels have in this take.
        arrival = direct_index(response[:, None, : lead + round(SPREAD_SECONDS * rate)], rate)
        late = arrival - lead if len(response) > 1 else torch.zeros_like(arrival)
        whole = spectrum(response)[None]
        gains = speech_band_mean(total(whole), hz, band_hz).rsqrt()
        if len(response) > 1:
            gains = gains * channel_gains(heard, whole * gains, band_weight(hz, *GAIN_BAND_HZ))
        direct_taps, tail_taps = split_direct(response, rate, (lead + late) / rate)
        whole, direct = whole * gains, spectrum(direct_taps) * gains
        tail, colour = whole - direct, envelope(total(whole), rate)
        tail_power = envelope(power(tail).mean(-2, keepdim=True), rate)

        # How the room has drifted, and how much of it is still as measured.
        plain_inverse = whole.conj_physical() * (measured / (total(whole) + EPSILON * colour))
        stretch = find_stretch(heard, plain_inverse, rate, length)
        paths = Paths(direct, stretched(tail, stretch, len(hz)), tail_power, colour)
        found = find_staleness(heard, paths, rate, length, band_hz)
        del whole, tail, plain_inverse, paths  # each is as large as the audio
        doubt = over_log_frequency(found.doubt.log(), DOUBT_HZ, hz).exp()[:, None]

        faded = spectrum(self.faded_tail(tail_taps, calibration.ratio, found.doubt, rate)) * gains
        coherence = (1 - doubt).clamp(min=1e-6) ** (0.5 / self.linear.decay_matrix.decay(hz))
        known = coherence.square() * envelope(power(faded).mean(-2, keepdim=True), rate)
        unknown = (tail_power - known).relu() + FLOOR * doubt.sqrt() * colour
        regulariser = self.linear.division.epsilon(hz) * unknown
        faded = stretched(faded, stretch, len(hz))
        inverse = expected_inverse(direct, faded, coherence, regulariser, rate)

        image = direct_image(response, size, rate, lead, late) * gains
        # What the sweep did not cover passes as it was heard.
        source = (inverse * heard).sum(-2, keepdim=True)
        del direct, faded, inverse
        flatten = without_colour(image, found.doubt, hz, band_hz) * measured + (1 - measured)
        versions = heard, source * image * measured + heard * (1 - measured)
        sounds = [long_irfft(each * flatten, size)[..., :length] for each in versions]
        return torch.stack(sounds), found


def without_colour(
    image: Tensor, doubt: Tensor, hz: Tensor, band_hz: tuple[float, float]
) -> Tensor:
    """The `(batch, 1, freq)` filter that undoes `image`, for items that fit their profile closely.

    Only the loudspeaker itself fits so closely. A live talker does not share its colour.
    """
    sure, unsure = LOUDSPEAKER_DOUBTS
    middle = doubt[:, 1:4].log().mean(1).exp()[:, None, None]
    share = ((unsure - middle) / (unsure - sure)).clamp(0, 1)
    colour = power(image).mean(-2, keepdim=True) + 1e-12
    shape = colour / speech_band_mean(colour, hz, band_hz)
    gain = (boost_limit(shape) * shape.rsqrt()) ** share
    if image.shape[-2] > 1:
        return gain
    return gain * torch.where(share > 0.5, image.conj_physical() * colour.rsqrt(), 1)
