"""Multichannel linear prediction in each bin, by reweighted least squares.

Equation numbers are those of Pérez-López, Politis and Gómez. With p = 0 and no spatial
covariance it is weighted prediction error (WPE).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import can_look
from ddsp_dereverb.dsp.least_squares import decorrelate, normal_equations, solve, stack_rows
from ddsp_dereverb.dsp.levels import TINY, mean_over, over_channels, sounding_frames
from ddsp_dereverb.dsp.parallel import map_over_cores
from ddsp_dereverb.dsp.portable import adjoint
from ddsp_dereverb.dsp.products import exact_products
from ddsp_dereverb.dsp.stft import full_precision, power

# With fewer frames for each unknown, a filter starts to predict the speech itself.
FRAMES_PER_UNKNOWN = 10
# Elements of stacked history to work on at once: what a CPU's cache holds, or what fills a GPU.
CHUNK_ELEMENTS, ACCELERATOR_CHUNK_ELEMENTS = 2**20, 2**26
# Below 1e-5, rounding in float32 leaves some covariances indefinite.
LOADING = 3e-5


class Prediction(NamedTuple):
    """`delay` and `taps` count frames. `loading` is relative to the covariance's mean diagonal."""

    delay: int
    taps: int
    p: float = 0.25
    iterations: int = 10
    tolerance: float = 1e-4
    spatial: bool = True
    loading: float = LOADING


def history(frames: Tensor, delay: int, taps: int) -> Tensor:
    """A `(bin, tap, channel, frame)` view of the delayed frames, oldest tap first."""
    padded = pad(frames, (delay + taps - 1, -delay))
    return padded.unfold(-1, frames.shape[-1], 1).transpose(1, 2)


def reweighted_fit(
    heard: Tensor,
    guess: Tensor,
    sounding: Tensor,
    epsilon: Tensor,
    settings: Prediction,
) -> Tensor:
    """Equations 9 to 13 for `(bin, channel, frame)` rows of unit power."""
    channels, taps = heard.shape[1], settings.taps
    count = sounding.sum(-1, keepdim=True).clamp(min=1)
    # Any mix of the channels predicts equally well, and this one keeps float32 solves accurate.
    basis = decorrelate(heard, heard @ adjoint(heard) / count)
    rows = stack_rows(history(basis, settings.delay, taps), heard)
    lag = torch.arange(taps, 0, -1, device=heard.device).repeat_interleave(channels)
    # An item with few frames goes without the oldest taps, exactly as if there were none.
    affordable = lag * (channels * FRAMES_PER_UNKNOWN) <= count - settings.delay
    affordable = affordable.to(count.dtype)
    loading = settings.loading / affordable.mean(-1).clamp(min=1e-3) + 1 - affordable[:, 0]

    def energy(frames: Tensor) -> Tensor:
        return (power(frames).sum(1, keepdim=True) * sounding).sum(2, keepdim=True)

    dry, measured, active = guess, guess, torch.ones_like(count, dtype=torch.bool)
    for iteration in range(1, settings.iterations + 1):
        weights = sounding * (power(measured).sum(1, keepdim=True) + epsilon) ** (
            settings.p / 2 - 1
        )
        matrix, targets = normal_equations(rows, weights, channels)
        filters = solve(matrix * (affordable * affordable.mT), targets * affordable.mT, loading)
        previous, dry = dry, heard - adjoint(filters) @ rows[:, : taps * channels]
        if settings.tolerance:
            dry = torch.where(active, dry, previous)
            change, size = (energy(x.detach()) for x in (dry - previous, dry))
            active = active & (change >= settings.tolerance**2 * size)
            # On a GPU, waiting for the answer would cost more than the iterations it saves.
            if can_look(heard) and not active.any():
                break
        measured = dry
        if settings.spatial and channels > 1 and iteration < settings.iterations:
            measured = decorrelate(dry, (dry * weights) @ adjoint(dry) / count)
            # For p > 0, equation 12 keeps shrinking the covariance, which would wear epsilon away.
            measured = measured * ((energy(dry) + TINY) / (energy(measured) + TINY)).sqrt()
    return dry


def remove_predictable(
    spectrum: Tensor,
    settings: Prediction,
    epsilon: float | Tensor = 1e-4,
    guide: Tensor | None = None,
) -> Tensor:
    """A `(..., channel, freq, frame)` spectrum less what its own past predicts.

    `epsilon`, a number or `(..., 1, freq)`, is relative to the bin's mean power. `guide` is an
    estimate of the dry spectrum, from which the first weights are taken in place of the input.
    """
    channels, bins, frames = spectrum.shape[-3:]
    taps = min(settings.taps, (frames - settings.delay) // (channels * FRAMES_PER_UNKNOWN))
    if taps < 1:
        return spectrum
    settings = Prediction(settings.delay, taps, *settings[2:])

    def by_bin(values: Tensor) -> Tensor:
        values = values.expand(*spectrum.shape[:-3], -1, bins, -1)
        return values.transpose(-3, -2).flatten(0, -3)

    density = power(spectrum)
    sounding = sounding_frames(density)
    scale = (mean_over(over_channels(density), sounding) + TINY).sqrt()
    floor = torch.as_tensor(epsilon, dtype=density.dtype).to(density.device)
    floor = torch.atleast_2d(floor)[..., None]
    columns = [spectrum, spectrum if guide is None else guide, scale, sounding, floor]
    # A traced graph repeats itself for each chunk, so it gets few, as a GPU does.
    room = CHUNK_ELEMENTS if can_look(spectrum) else ACCELERATOR_CHUNK_ELEMENTS
    chunks = math.ceil(spectrum.numel() * (taps + 1) / room)
    if chunks > 1 and can_look(spectrum):
        chunks += -chunks % torch.get_num_threads()  # so that the cores finish together
    chunks = min(chunks, spectrum.numel() // (channels * frames))

    def fit(heard: Tensor, guess: Tensor, size: Tensor, sounding: Tensor, floor: Tensor) -> Tensor:
        heard = heard.contiguous() * size.reciprocal()
        guess = heard if guide is None else guess.contiguous() * size.reciprocal()
        with full_precision(heard), exact_products():
            return reweighted_fit(heard, guess, sounding, floor, settings) * (size * sounding)

    parts = map_over_cores(
        fit, list(zip(*(by_bin(x).tensor_split(chunks) for x in columns), strict=True))
    )
    return torch.cat(parts).reshape(*spectrum.shape[:-3], bins, channels, frames).transpose(-3, -2)
