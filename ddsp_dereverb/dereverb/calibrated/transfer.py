"""Laying a measured response on a take's spectrum: the bins, and each channel's gain."""

import math

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import power

# Stretching interpolates between bins, which must lie close for that: the FFT spans at least this
# many lengths of the response, and this many seconds.
LEAST_FFT_RESPONSES, LEAST_FFT_SECONDS = 6, 8
# Drift is not yet known when the channels' gains are fitted, and matters least in the bass.
GAIN_BAND_HZ = (100, 1000)
# The source and the gains are estimated in turn. The floor guards notches that all channels share.
GAIN_ROUNDS, GAIN_FLOOR = 4, 1e-3


def channel_gains(heard: Tensor, transfer: Tensor, weight: Tensor) -> Tensor:
    """`(batch, channel, 1)` gains by which a take's channels differ from the calibration's."""
    gains = torch.ones_like(heard.real[..., :1])
    for _ in range(GAIN_ROUNDS):
        paths = transfer * gains
        source = (paths.conj_physical() * heard).sum(-2, keepdim=True)
        expected = transfer * source / (power(paths).sum(-2, keepdim=True) + GAIN_FLOOR)
        agreement = ((expected.conj_physical() * heard).real * weight).sum(-1, keepdim=True)
        gains = agreement / ((power(expected) * weight).sum(-1, keepdim=True) + TINY)
        gains = gains * (gains.square().mean(-2, keepdim=True) + TINY).rsqrt()
    return gains


def fft_size(length: int, taps: int, rate: int) -> int:
    """Long enough for stretching, and for the inverse to ring both ways without wrapping.

    It has four sizes to the octave, so that clips of about one length can share it.
    """
    seconds = max((length + 2 * taps) / rate, LEAST_FFT_RESPONSES * taps / rate, LEAST_FFT_SECONDS)
    step = 2 ** (math.floor(math.log2(seconds)) - 2)
    return fast_size(math.ceil(seconds / step) * step * rate)
