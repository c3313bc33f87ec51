"""First-order ambisonic responses of a box-shaped room, by the image method."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import fast_size, resample
from ddsp_dereverb.dsp.stft import bin_frequencies
from ddsp_dereverb.simulation.synthesis import SPEED_OF_SOUND

OVERSAMPLING = 8


def shoebox_response(
    size: Sequence[float],
    source: Sequence[float],
    microphone: Sequence[float],
    reflection: float,
    rate: int,
    seconds: float = 1.0,
) -> Tensor:
    """`(4, time)` taps in AmbiX (W, Y, Z, X; SN3D). Walls keep `reflection` of the pressure."""
    reach, axes = SPEED_OF_SOUND * seconds, []
    for side, at, ear in zip(size, source, microphone, strict=True):
        order = torch.arange(-math.ceil(reach / side), math.ceil(reach / side) + 1)
        image = order * side + torch.where(order % 2 == 0, at, side - at)
        axes.append((image - ear, order.abs()))
    offsets, orders = (torch.cartesian_prod(*each) for each in zip(*axes, strict=True))
    distance = offsets.norm(dim=1)
    samples = round(seconds * rate) * OVERSAMPLING
    arrival = (distance * (rate * OVERSAMPLING / SPEED_OF_SOUND)).round().long()
    pressure = reflection ** orders.sum(1) / distance
    gains = torch.cat([pressure[None], (offsets[:, [1, 2, 0]] * (pressure / distance)[:, None]).T])
    taps = torch.zeros(4, samples + 1).index_add_(1, arrival.clamp(max=samples), gains)[:, :-1]
    taps = resample(taps, rate * OVERSAMPLING, rate) * OVERSAMPLING
    # All images have one sign, so they pile up into an offset that no real room has.
    length = fast_size(2 * taps.shape[-1])
    turn = 1j * bin_frequencies(length, rate, taps) / 20
    spectrum = torch.fft.rfft(taps, length) * (turn / (1 + turn)) ** 2
    return torch.fft.irfft(spectrum)[:, : taps.shape[-1]]
