"""The inverse of a measured room that follows drift, is refined, and knows where it holds."""

import math

import torch
from torch import Tensor, nn

from ddsp_dereverb.acoustics.complex_response import LEAD_SECONDS, direct_index
from ddsp_dereverb.dereverb.calibrated import sparsity
from ddsp_dereverb.dereverb.calibrated.drift import find_epsilon, find_stretch, stretched
from ddsp_dereverb.dereverb.calibrated.refine import Refinement
from ddsp_dereverb.dereverb.calibrated.trust import trust
from ddsp_dereverb.dereverb.ciba import division
from ddsp_dereverb.dereverb.ciba.deconvolution import Calibration, DecayedDeconvolution
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import bin_frequencies, power
from ddsp_dereverb.dsp.sweeps import fade

# Of the plain inverse with which the stretch and the fit are judged.
EPSILON = 3e-3


def direct_paths(response: Tensor, size: int, rate: int) -> Tensor:
    """Each channel's direct sound with no overall colour: where the source is, and no more."""
    lead = round(LEAD_SECONDS * rate)
    arrival = direct_index(response[:, None, : lead + rate // 20], rate)
    seconds = (torch.arange(response.shape[-1], device=response.device) - arrival) / rate
    window = ((0.002 - (seconds - 0.0005).abs()) / 0.001).clamp(0, 1)
    paths = division.transfer_function(response * window, size, lead)
    return paths * division.envelope(power(paths).mean(-2, keepdim=True), rate).rsqrt()


def channel_gains(heard: Tensor, transfer: Tensor, weight: Tensor) -> Tensor:
    """`(batch, channel, 1)` gains by which a take's channels differ from the calibration's."""
    gains = torch.ones_like(heard.real[..., :1])
    for _ in range(4):
        paths = transfer * gains
        source = (paths.conj() * heard).sum(-2, keepdim=True)
        expected = transfer * source / (power(paths).sum(-2, keepdim=True) + 1e-3)
        agreement = ((expected.conj() * heard).real * weight).sum(-1, keepdim=True)
        gains = agreement / ((power(expected) * weight).sum(-1, keepdim=True) + TINY)
        gains = gains * (gains.square().mean(-2, keepdim=True) + TINY).rsqrt()
    return gains


class CalibratedInverse(nn.Module):
    """Several channels are inverted jointly, since their notches fall in different places."""

    def __init__(self, linear: DecayedDeconvolution | None = None) -> None:
        super().__init__()
        # Drift is followed and noise is measured, which leaves these two little to guard against.
        self.linear = linear or DecayedDeconvolution(decay=100.0, epsilon=1e-5)
        self.refinement = Refinement()

    def forward(self, audio: Tensor, calibration: Calibration, rate: int) -> tuple[Tensor, Tensor]:
        """For `(batch, channel, time)`: the dry estimate, and the `trust` it deserves."""
        response, lead = self.linear.decayed(calibration, rate), self.linear.lead(rate)
        length, band_hz = audio.shape[-1], calibration.band_hz or (10.0, rate / 2)
        # Stretching interpolates between bins, which must lie close for that.
        size = fast_size(max(length + 2 * response.shape[-1], 6 * response.shape[-1], 8 * rate))
        heard, hz = torch.fft.rfft(audio, size), bin_frequencies(size, rate, audio)
        transfer = division.transfer_function(response, size, lead)[None]

        def level(spectrum: Tensor) -> Tensor:
            density = power(spectrum).sum(-2, keepdim=True)
            return division.speech_band_mean(density, hz, band_hz).sqrt()

        # The output gets the level of the first 30 ms, as it does from the network.
        early = fade(response[:, : lead + round(0.03 * rate)], 0, round(0.03 * rate))
        loudness = level(torch.fft.rfft(early, size)) / level(transfer) / math.sqrt(len(response))
        transfer, image = transfer / level(transfer), loudness
        if len(response) > 1:
            gains = channel_gains(heard, transfer, band_weight(hz, 100, 1000))
            transfer, image = (
                transfer * gains,
                loudness * gains * direct_paths(response, size, rate),
            )

        density = power(transfer).sum(-2, keepdim=True)
        shape, measured = division.envelope(density, rate), band_weight(hz, *band_hz)
        inverse = transfer.conj() * (measured / (density + EPSILON * shape))
        stretch = find_stretch(heard, inverse, rate, length)
        right = stretched(transfer, stretch, len(hz))
        weights = trust(heard, inverse, stretch, rate, length, band_hz)
        # Refinement removes some of the ringing, so it does best with less than a plain inverse.
        epsilon = (
            self.linear.division.epsilon(hz) + find_epsilon(heard, right, shape, rate, length) / 3
        )
        source = self.refinement(audio, heard, right, epsilon * shape, rate)
        dry = source * (division.boost_limit(shape) * measured) * image
        dry = dry + heard * (1 - measured) * loudness
        return torch.fft.irfft(dry, size)[..., :length], weights


def blend(trusted: Tensor, other: Tensor, weights: Tensor, rate: int) -> Tensor:
    """`trusted` where the weights are 1, and `other` where they are 0."""
    difference = sparsity.SPARSITY_STFT(trusted - other, rate) * weights
    return other + sparsity.SPARSITY_STFT.inverse(difference, rate, other.shape[-1])
