"""The inverse of a measured room that follows drift, is refined, and knows where it fits."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ddsp_dereverb.acoustics.complex_response import LEAD_SECONDS, direct_index
from ddsp_dereverb.dereverb.calibrated import sparsity
from ddsp_dereverb.dereverb.calibrated.drift import find_epsilon, find_stretch, stretched
from ddsp_dereverb.dereverb.calibrated.transfer import GAIN_BAND_HZ, channel_gains, fft_size
from ddsp_dereverb.dereverb.ciba import division
from ddsp_dereverb.dereverb.ciba.deconvolution import Calibration, DecayedDeconvolution
from ddsp_dereverb.dereverb.masked.fit import local_fit
from ddsp_dereverb.dereverb.masked.refine import Refinement
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.fourier import long_irfft, long_rfft
from ddsp_dereverb.dsp.stft import bin_frequencies, power, waveform
from ddsp_dereverb.dsp.sweeps import fade

# Of the plain inverse with which the stretch and the fit are judged.
EPSILON = 3e-3
# Refinement removes some of the ringing, so it needs this many times less than a plain inverse.
REFINED_EPSILON_DIVISOR = 3
# The output gets the level of this much of the response, as it does from the network.
EARLY_SECONDS = 0.03
# The direct sound, in seconds from its peak: the window's middle, half width and ramps. It is
# whole from 0.5 ms before the peak to 1.5 ms after it, which leaves out most reflections.
DIRECT_MIDDLE, DIRECT_HALF_WIDTH, DIRECT_RAMP = 0.0005, 0.002, 0.001


def direct_paths(response: Tensor, size: int, rate: int) -> Tensor:
    """Each channel's direct sound with no overall colour: where the source is, and no more."""
    lead = round(LEAD_SECONDS * rate)
    arrival = direct_index(response[:, None, : lead + rate // 20], rate)
    seconds = (torch.arange(response.shape[-1], device=response.device) - arrival) / rate
    window = ((DIRECT_HALF_WIDTH - (seconds - DIRECT_MIDDLE).abs()) / DIRECT_RAMP).clamp(0, 1)
    paths = division.transfer_function(response * window, size, lead)
    return paths * division.envelope(power(paths).mean(-2, keepdim=True), rate).rsqrt()


class SoundPaths(NamedTuple):
    """How the source reaches the channels, as factors on `(batch, channel, freq)` spectra.

    Attributes:
        transfer: Through the room. It has unit power in the speech band.
        direct: Without the room. It puts the dry source back in its place among the channels.
        early_level: The gain of the early sound alone, relative to `transfer`.
    """

    transfer: Tensor
    direct: Tensor
    early_level: Tensor


def sound_paths(
    heard: Tensor, response: Tensor, rate: int, lead: int, band_hz: tuple[float, float]
) -> SoundPaths:
    """The paths of a `(channel, time)` response, with the bins and channel gains of `heard`."""
    size = 2 * (heard.shape[-1] - 1)
    hz = bin_frequencies(size, rate, heard)

    def level(spectrum: Tensor) -> Tensor:
        density = power(spectrum).sum(-2, keepdim=True)
        return division.speech_band_mean(density, hz, band_hz).sqrt()

    transfer = division.transfer_function(response, size, lead)[None]
    early_taps, whole_level = round(EARLY_SECONDS * rate), level(transfer)
    early = fade(response[:, : lead + early_taps], 0, early_taps)
    early_level = level(long_rfft(early, size)) / whole_level / math.sqrt(len(response))
    transfer = transfer / whole_level
    if len(response) == 1:
        return SoundPaths(transfer, early_level, early_level)
    gains = channel_gains(heard, transfer, band_weight(hz, *GAIN_BAND_HZ))
    direct = early_level * gains * direct_paths(response, size, rate)
    return SoundPaths(transfer * gains, direct, early_level)


class CalibratedInverse(nn.Module):
    """Recovers the source S from Y = H S + noise, where H is the measured room after drift.

    A plain inverse, H* / (sum(|H|²) + epsilon colour), finds how far H has stretched and where it
    fits. `Refinement` then solves for S with the stretched H. The sum is over channels: they are
    inverted jointly, since their notches fall in different places. The colour is that sum,
    smoothed over 2/3 octave.

    Args:
        linear: Gives the fading of the response and the least epsilon.

    Example:
        >>> echo = torch.zeros(1, 800)
        >>> echo[0, 160], echo[0, 560] = 1.0, 0.5  # the direct sound is 20 ms in
        >>> calibration = Calibration(echo, ratio=torch.ones(1, 171))
        >>> dry, weights = CalibratedInverse()(torch.randn(3, 1, 8000), calibration, 8000)
        >>> dry.shape, weights.shape
        (torch.Size([3, 1, 8000]), torch.Size([3, 1, 129, 64]))
    """

    def __init__(self, linear: DecayedDeconvolution | None = None) -> None:
        super().__init__()
        # Drift is followed and noise is measured, which leaves these two little to guard against.
        self.linear = linear or DecayedDeconvolution(decay=100.0, epsilon=1e-5)
        self.refinement = Refinement()

    def forward(self, audio: Tensor, calibration: Calibration, rate: int) -> tuple[Tensor, Tensor]:
        """For `(batch, channel, time)`: the dry estimate, and its `local_fit`."""
        audio = waveform(audio, 3)
        response, lead = self.linear.decayed(calibration, rate), self.linear.lead(rate)
        length, band_hz = audio.shape[-1], calibration.band_hz or (10.0, rate / 2)
        size = fft_size(length, response.shape[-1], rate)
        heard, hz = long_rfft(audio, size), bin_frequencies(size, rate, audio)
        paths = sound_paths(heard, response, rate, lead, band_hz)

        # A plain inverse tells how the room has drifted, and where the profile still fits.
        density = power(paths.transfer).sum(-2, keepdim=True)
        colour, measured = division.envelope(density, rate), band_weight(hz, *band_hz)
        plain_inverse = paths.transfer.conj_physical() * (measured / (density + EPSILON * colour))
        stretch = find_stretch(heard, plain_inverse, rate, length)
        weights = local_fit(heard, plain_inverse, stretch, rate, length, band_hz)

        # The source, from the room as it is now.
        drifted = stretched(paths.transfer, stretch, len(hz))
        against_ringing = find_epsilon(heard, drifted, colour, rate, length)
        epsilon = self.linear.division.epsilon(hz) + against_ringing / REFINED_EPSILON_DIVISOR
        source = self.refinement(audio, heard, drifted, epsilon * colour, rate)

        # Back to the channels. What the sweep did not cover passes as it was heard.
        dry = source * (division.boost_limit(colour) * measured) * paths.direct
        dry = dry + heard * (1 - measured) * paths.early_level
        return long_irfft(dry, size)[..., :length], weights


def blend(trusted: Tensor, other: Tensor, weights: Tensor, rate: int) -> Tensor:
    """`trusted` where the weights are 1, and `other` where they are 0."""
    difference = sparsity.SPARSITY_STFT(trusted - other, rate) * weights
    return other + sparsity.SPARSITY_STFT.inverse(difference, rate, other.shape[-1])
