"""The inverse that does best on average when the talker is some way off the measured spot."""

import math

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.ciba.division import (
    boost_limit,
    envelope,
    speech_band_mean,
    transfer_function,
)
from ddsp_dereverb.dsp.convolution import fast_size, fit_length
from ddsp_dereverb.dsp.curves import smooth_over_octaves
from ddsp_dereverb.dsp.stft import power

# Reflections within this time colour a voice, and are not heard as a room.
COLOUR_SECONDS = 0.03
# The first wave has passed this long after its peak.
FIRST_WAVE_SECONDS = 0.0015
IMAGE_SECONDS = 0.064
# Doubts, in the middle of the speech band, between which the source stops being the loudspeaker.
LOUDSPEAKER_DOUBTS = (0.005, 0.02)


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
