"""Decay curves from energy over time: Lundeby's noise floor, Schroeder's integral, line fits.

Time is counted in steps of the energy envelope. Every row has its own limits, held as masks and
indices, so a batch runs at once and nothing waits for the device.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

NEPERS_PER_DB = math.log(10) / 10
LUNDEBY_ITERATIONS = 5
# At 2 dB an interval, these reach far below any noise floor.
LUNDEBY_INTERVALS = 160


class Line(NamedTuple):
    """level = intercept + slope * index, in dB, fitted from `start` up to `stop`."""

    slope: Tensor
    intercept: Tensor
    r2: Tensor
    start: Tensor
    stop: Tensor


class NoiseFloor(NamedTuple):
    """Where a decay meets the noise. The other fields mean nothing where `found` is false."""

    energy: Tensor  # of the noise, per step
    crossing: Tensor  # the step at which the late decay falls to the noise
    slope: Tensor  # of the late decay, in dB per step
    found: Tensor

    @property
    def hidden_energy(self) -> Tensor:
        """What the late decay would add after the crossing: noise energy times time constant."""
        return self.energy / (-self.slope * NEPERS_PER_DB)


class DecayCurves(NamedTuple):
    """What the decay times were read from, as `(..., channel, band + 1)` with broadband last."""

    step: float  # seconds per index of the last axis, and of `crossing` and `fits`
    level: Tensor  # the smoothed curve in dB
    energy: Tensor  # the unsmoothed envelope
    noise: Tensor  # the noise floor, in the units of `energy`
    crossing: Tensor
    fits: dict[str, Line]


def decibels(energy: Tensor) -> Tensor:
    return 10 * energy.clamp(min=1e-30).log10()


def steps_of(curve: Tensor) -> Tensor:
    return torch.arange(curve.shape[-1], device=curve.device)


def value_at(curve: Tensor, index: Tensor) -> Tensor:
    """One value of each row."""
    return curve.gather(-1, index.clamp(0, curve.shape[-1] - 1)[..., None])[..., 0]


def backward_sum(energy: Tensor) -> Tensor:
    """The energy from each step on. Adding the small end first keeps its precision."""
    return energy.flip(-1).cumsum(-1).flip(-1)


def fit_line(level: Tensor, start: Tensor, stop: Tensor) -> Line:
    """Least squares over `level[start:stop]` of each row."""
    index = steps_of(level)
    inside = (index >= start[..., None]) & (index < stop[..., None])
    count = inside.sum(-1).clamp(min=1).to(level.dtype)
    middle = start + (count - 1) / 2
    mean = (level * inside).sum(-1) / count
    deviation = (level - mean[..., None]) * inside
    covariance = (deviation * (index - middle[..., None])).sum(-1)
    slope = covariance / (count * (count.square() - 1) / 12).clamp(min=0.5)
    r2 = slope * covariance / deviation.square().sum(-1).clamp(min=1e-12)
    return Line(slope, mean - slope * middle, r2, start, stop)


def falls_to(level: Tensor, threshold: Tensor | float, limit: Tensor) -> Tensor:
    """The index at which a curve passes `threshold` between its peak and `limit`.

    It counts the points above the threshold, so one dip in a ragged curve does not end the decay.
    """
    index = steps_of(level)
    allowed = index < limit[..., None]
    peak = level.masked_fill(~allowed, -math.inf).argmax(-1)
    above = level > (threshold[..., None] if isinstance(threshold, Tensor) else threshold)
    return peak + (above & allowed & (index >= peak[..., None])).sum(-1)


def crossing_time(level: Tensor, index: Tensor, threshold: float) -> Tensor:
    """The fractional step just before `index` at which `level` equals `threshold`."""
    above, below = value_at(level, index - 1), value_at(level, index)
    part = ((above - threshold) / (above - below).clamp(min=1e-6)).clamp(0, 1)
    return (index - 1 + part).clamp(min=0)


def fit_decays(
    level: Tensor, crossing: Tensor, transition: Tensor, edt_start_db: float, begin: Tensor | int
) -> dict[str, Line]:
    def at(threshold: float) -> Tensor:
        return falls_to(level, threshold, crossing).clamp(min=begin)

    peak, start = at(math.inf), at(-5)
    return {
        "edt": fit_line(level, at(edt_start_db) if edt_start_db else peak, at(edt_start_db - 10)),
        "t10": fit_line(level, start, at(-15)),
        "t20": fit_line(level, start, at(-25)),
        "t30": fit_line(level, start, at(-35)),
        "edtt": fit_line(level, peak, transition),
    }


def interval_levels(remaining: Tensor, width: Tensor, count: int) -> Tensor:
    """Mean levels in dB of `count` intervals of `width` steps, from a backward sum."""
    edges = width[..., None] * torch.arange(count + 1, device=width.device)
    sums = remaining.gather(-1, edges.clamp(max=remaining.shape[-1] - 1))
    return decibels(-sums.diff() / width[..., None])


def lundeby(
    energy: Tensor, length: Tensor, interval: int, faded: Tensor | bool = False
) -> NoiseFloor:
    """The noise floor of `(..., step)` energy, by the iteration of Lundeby et al. (1995).

    Each row ends at its `length`, and is first averaged over `interval` steps. Then, in turn:
    the noise is the mean from 10 dB of decay past the crossing (at least the last tenth), the
    intervals are resized to 2 dB of decay, and a line through the 20 dB that end 7 dB above the
    noise gives the next crossing. The floor of a `faded` row sinks towards its end, so there the
    iteration comes from above.
    """
    length = length.expand(energy.shape[:-1])
    remaining = backward_sum(pad(energy * (steps_of(energy) < length[..., None]), (0, 1)))
    last_tenth = length * 9 // 10

    def noise_from(start: Tensor) -> Tensor:
        return (value_at(remaining, start) / (length - start).clamp(min=1)).clamp(min=1e-30)

    def fit_decay(level: Tensor, width: Tensor, start: Tensor, stop: Tensor) -> tuple[Tensor, ...]:
        stop = stop.clamp(min=2)
        line = fit_line(level, torch.minimum(start, stop - 3).clamp(min=0), stop)
        slope = line.slope.clamp(max=-1e-3)
        crossing = ((decibels(noise) - line.intercept) / slope + 0.5) * width
        return slope / width, crossing.clamp(min=1).minimum(length).long(), line.slope < -1e-3

    noise = noise_from(last_tenth).maximum(noise_from(length // 3) * faded)
    width = (length // 20).clamp(1, interval)
    level = interval_levels(remaining, width, max(energy.shape[-1] // interval, 40))
    stands_out = level.amax(-1) > decibels(noise_from(last_tenth)) + 10
    peak = level.argmax(-1)
    # Bursts in the noise must not count as decay, so stop looking where the noise is first reached.
    reached = (level < decibels(noise)[..., None]) & (steps_of(level) > peak[..., None])
    limit = (reached.cumsum(-1) == 0).sum(-1)
    stop = falls_to(level, decibels(noise) + 10, limit)
    slope, crossing, found = fit_decay(level, width, peak, stop.maximum(peak + 2))

    for _ in range(LUNDEBY_ITERATIONS):
        noise = noise_from((crossing - 10 / slope).minimum(last_tenth).long())
        width = (-2 / slope).minimum(length / 10).long().maximum(crossing // 100 + 1)
        level = interval_levels(remaining, width, LUNDEBY_INTERVALS)
        limit = (2 * crossing).minimum(length) // width
        start, stop = (falls_to(level, decibels(noise) + above, limit) for above in (27, 7))
        late_slope, late_crossing, falls = fit_decay(level, width, start, stop)
        slope = torch.where(falls, late_slope, slope)
        crossing = torch.where(falls, late_crossing, crossing)
    return NoiseFloor(noise, crossing, slope, found & stands_out)


def schroeder(energy: Tensor, floor: NoiseFloor) -> Tensor:
    """E(t) = sum from t to the crossing of (h² - noise) + C, after ISO 3382-1, 5.3.3.

    C is the energy that the noise hides. Past the crossing the curve follows the late slope.
    """
    past = steps_of(energy) - floor.crossing[..., None]
    measured = backward_sum((energy - floor.energy[..., None]) * (past < 0)).clamp(min=0)
    fall = (floor.slope[..., None] * NEPERS_PER_DB * past.clamp(min=0)).clamp(min=-30)
    return measured + floor.hidden_energy[..., None] * fall.exp()


def moving_median(energy: Tensor, window: int) -> Tensor:
    """The median of `window` steps around each step. The window shrinks at both ends."""
    half, length = window // 2, energy.shape[-1]
    # A median changes little within a sixteenth of its window, so the rest is interpolated.
    stride = max(window // 16, 1)
    count = math.ceil((length - 1) / stride) + 1
    span = (count - 1) * stride + 1
    padded = pad(energy, (half, half + span - length), value=math.nan)
    medians = padded.unfold(-1, 2 * half + 1, stride).nanmedian(-1).values
    filled = interpolate(medians.reshape(-1, 1, count), span, mode="linear", align_corners=True)
    return filled[..., :length].reshape(energy.shape)
