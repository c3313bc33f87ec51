"""Which part of a response is the room's own decay, and which decay times can be believed.

A room's sound only falls, and ever more slowly. What rises again is another sound. What falls ever
faster was faded, windowed or cut off, and what lingers before that is the noise floor.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics import decay, faults
from ddsp_dereverb.acoustics.decay import DecayCurves, Line, decibels, steps_of, value_at
from ddsp_dereverb.acoustics.envelope import LONGEST_PRE_DELAY, Filterbank
from ddsp_dereverb.acoustics.faults import Fault, Measured, first_fault, needed_range
from ddsp_dereverb.dsp.devices import running_minimum

GAP_DB = 15
# A band's level is the mean of this many independent values, and so scatters by 1.5 dB.
FREE_VALUES, RISE_DB = 8, 10
# The pace of a decay is the time that it takes to fall by one stretch.
DEEPEST_DB, STRETCH_DB = 140, 10
PLUNGE = 0.3  # of the slowest pace so far
# The most that a deeper fit may exceed a shallower one, and one band's time its neighbours'.
FITS_APART, BANDS_APART = 1.25, 2.0
# The most that the lower half of a decay may be steeper than the upper, over all bands together,
# and that its tail may be slower than its start.
STEEPER, SLOWER = 1.14, 1.9
# The r² below which a curve has no one slope. Measured rooms seldom come near it.
LEAST_R2 = 0.85


class Span(NamedTuple):
    """In steps, for each band."""

    begin: Tensor  # of the room's sound, after any gap behind the direct sound
    valley: Tensor  # where the level is first far below what follows it
    end: Tensor  # of the decay and its noise floor
    faded: Tensor  # whether the response goes on after that, faded or cut


def running_maximum(values: Tensor) -> Tensor:
    return -running_minimum(-values, -1)


def last(marks: Tensor) -> Tensor:
    """The index after each row's last mark, or 0."""
    return (marks * (steps_of(marks) + 1)).amax(-1)


def pre_delay(energy: Tensor, step: float) -> Tensor:
    """The step after the last gap that comes before half of the reverberation has arrived."""
    size = round(0.01 / step)
    count = min(round(LONGEST_PRE_DELAY * 100) + 10, energy.shape[-1] // size)
    frames = energy[..., : count * size].unflatten(-1, (count, size)).sum(-1)
    later = frames[..., 1:]
    remaining = decay.backward_sum(later)
    gaps = decibels(later) < decibels(later.amax(-1, keepdim=True)) - GAP_DB
    # Far under the direct sound, what follows a gap is only noise.
    least = 0.5 * remaining[..., :1].maximum(0.01 * frames.sum(-1, keepdim=True))
    after = last(gaps & (remaining > least))
    return (after + 2 * (after > 0)) * size


def floor_depth(level: Tensor, inside: Tensor, width: Tensor) -> Tensor:
    """How far under its top a curve last keeps its pace, before it plunges."""
    depth = (-level).clamp(0, DEEPEST_DB).long()
    # Sound that builds up stays near its top for long, and is no floor.
    weight = inside * torch.where(depth < 4, 1 / 3, 1.0).to(level)
    spent = level.new_zeros(*level.shape[:-1], DEEPEST_DB + 1).scatter_add(-1, depth, weight)
    pace, onward = (spent.unfold(-1, size, 1).mean(-1) for size in (STRETCH_DB, 2 * STRETCH_DB))
    pace = pace[..., : onward.shape[-1]]
    # One strong reflection holds the level up for as long as it is averaged over.
    slowest = running_maximum(pace) - width[:, None] / STRETCH_DB
    usual = pace.cumsum(-1) / (steps_of(pace) + 1)
    over = (onward.minimum(3 * pace) < PLUNGE * slowest).cumsum(-1) > 0
    return last((pace >= 0.5 * slowest) & (pace >= 0.7 * usual) & ~over) + STRETCH_DB // 2


def find_span(energy: Tensor, length: Tensor, bank: Filterbank) -> Span:
    """Of `(..., band, step)` energy with broadband last, which sounds for `length` steps."""
    energy, index = energy.detach(), steps_of(energy)
    # Going by the upper bands, where neither rumble nor a filter's ringing fills a gap.
    begin = pre_delay(energy[..., len(bank.centres) // 2 : -1, :].sum(-2, keepdim=True), bank.step)
    inside = (index >= begin[..., None]) & (index < length[..., None])
    width = ((FREE_VALUES / bank.widths(energy)).clamp(min=0.02) / bank.step).long()
    remaining = decay.backward_sum(pad(energy, (0, 1)))
    ahead = (index + width[:, None]).clamp(max=len(index)).expand_as(energy)
    level = decibels(remaining[..., :-1] - remaining.gather(-1, ahead)).masked_fill(~inside, -400)
    level = level - level.amax(-1, keepdim=True)
    lowest = -floor_depth(level, inside, width)
    end = (last(level > lowest[..., None]) + width // 2).minimum(length)
    # Narrow bands scatter too much to show a cut that most of the others have.
    common = end.sort().values[..., end.shape[-1] // 2, None]
    shared = ((end - common).abs() < 0.2 * common).sum(-1, keepdim=True) > end.shape[-1] // 2
    end = torch.where(shared & (end > 1.2 * common), common, end)
    following = running_maximum(level.flip(-1)).flip(-1)
    valleys = (level < following - RISE_DB) & (following < 0) & inside
    return Span(begin.expand_as(end), (valleys.cumsum(-1) == 0).sum(-1), end, end < 0.95 * length)


def decay_times(fits: dict[str, Line], bank: Filterbank, range_db: Tensor, rough: bool) -> Measured:
    """The time of each fit, and what keeps it from being measured at all."""
    forward = faults.LEAST_PRODUCT / (2 if rough else 1)
    product = faults.LEAST_PRODUCT_REVERSED if bank.reverse else forward
    shortest = pad(product / bank.widths(range_db)[:-1], (0, 1))
    measured: Measured = {}
    for name, line in fits.items():
        seconds = -60 * bank.step / line.slope.clamp(max=-1e-6)
        conditions = [
            (Fault.RANGE, range_db < needed_range(name)),
            (Fault.TOO_FAST, (line.stop - line.start < 3) | (line.slope >= -1e-6)),
            (Fault.FILTER, seconds < shortest),
        ]
        measured[name] = seconds, conditions
    return measured


def steepening(first: Line, second: Line) -> Tensor:
    """The logarithm of the second slope over the first."""
    return (second.slope.clamp(max=-1e-6) / first.slope.clamp(max=-1e-6)).detach().log()


def fit_between(curves: DecayCurves, top_db: Tensor | float, bottom_db: Tensor) -> Line:
    level = curves.level.detach()
    limits = (decay.falls_to(level, -db, curves.crossing) for db in (top_db, bottom_db))
    return decay.fit_line(level, *limits)


def is_windowed(curves: DecayCurves, span: Span, range_db: Tensor, free_values: Tensor) -> Tensor:
    """A gentle window bends a band less than its own scatter does, but bends all of them alike.

    `free_values` are each band's per step.
    """
    bottom = (range_db - 10).clamp(15, 55)
    middle = (5 + bottom) / 2
    upper, lower = fit_between(curves, 5.0, middle), fit_between(curves, middle, bottom)
    counts = free_values * (upper.stop - upper.start).clamp(min=0) * (range_db > 20)
    # By the root, so that the two widest bands cannot outvote the rest.
    weights = counts[..., :-1].sqrt()
    total = weights.sum(-1, keepdim=True).clamp(min=1)
    bends = steepening(upper, lower)[..., :-1].clamp(-0.4, 0.4)
    pooled = (bends * weights).sum(-1, keepdim=True) / total
    chance = (weights > 0).sum(-1, keepdim=True).sqrt() / total
    # A window that ends a decay so soon may have bent all of it, which is too little to tell by.
    short = span.faded & (range_db < 32) & (curves.crossing > 0.8 * span.end)
    return short | (pooled > (2 * chance).clamp(min=math.log(STEEPER)))


def crooked_fits(
    curves: DecayCurves, span: Span, range_db: Tensor, free_values: Tensor
) -> dict[str, Tensor]:
    """Which fits scatter, are flatter than the one above them, or reach into a slower tail.

    Noise that is faded evenly in decibels makes such a tail, and in most bands at once.
    """
    fits, bottom = curves.fits, (range_db - 10).clamp(15, 60)
    # Near a source the first fits hold only reflections, and the deeper ones rightly differ.
    seconds = {name: (line.stop - span.begin) * curves.step for name, line in fits.items()}
    tail = fit_between(curves, bottom - 15, bottom)
    slowing = steepening(tail, fits["t10"]).exp() * ((range_db > 60) & (seconds["t10"] > 0.08))
    slower = (slowing > FITS_APART) & (slowing.sort().values[..., [len(free_values) // 2]] > SLOWER)
    crooked, flatter = {"t10": fits["t10"].r2 < LEAST_R2}, torch.zeros_like(slower)
    for above, name in pairwise(("t10", "t20", "t30")):
        line, count = fits[name], free_values * (fits[above].stop - fits[above].start).clamp(min=0)
        allowed = math.log(FITS_APART) + (count + 1e-3).rsqrt()
        flatter |= (steepening(line, fits[above]) > allowed) & (seconds[above] > 0.15)
        half_tail = tail.intercept + tail.slope * line.stop > value_at(curves.level, line.stop) - 3
        crooked[name] = (line.r2 < LEAST_R2) | flatter | (slower & half_tail)
    return crooked


def is_outlier(seconds: Tensor, known: Tensor) -> Tensor:
    """Which of `(..., band + 1)` times disagree with those `known` beside them, NaN for none.

    Broadband is last, and lies beside every band.
    """
    bands, whole = seconds[..., :-1], seconds[..., -1:]
    padded = pad(known[..., :-1], (1, 1), value=math.nan)
    beside = torch.stack([padded[..., :-2], padded[..., 2:]], -1)
    apart = (bands[..., None] / beside).log().abs()
    far = (apart > math.log(BANDS_APART)).any(-1) & ~(apart <= math.log(BANDS_APART)).any(-1)
    longest = bands.nan_to_num(0).amax(-1, keepdim=True)
    return torch.cat([far, whole > 1.3 * longest], -1)


def believed(
    times: Measured, curves: DecayCurves, span: Span, range_db: Tensor, bank: Filterbank
) -> Measured:
    """A time needs a straight decay that stands above what follows, and neighbours that agree."""
    fits, free_values = curves.fits, bank.widths(range_db).clamp(max=3000) * curves.step
    rises_at = value_at(curves.level, span.valley).masked_fill(span.valley >= curves.crossing, -200)
    windowed = is_windowed(curves, span, range_db, free_values)
    crooked = crooked_fits(curves, span, range_db, free_values)
    checked: Measured = {}
    known = torch.full_like(range_db, math.nan)  # each band's deepest time so far
    for name, (seconds, conditions) in times.items():
        doubts = [
            *conditions,
            # The echoes of a large hall rise too, but leave its curve straight.
            (Fault.RISES, (rises_at > 5 - needed_range(name)) & (fits[name].r2 < 0.975)),
            (Fault.WINDOWED, windowed),
        ]
        if name in crooked:
            doubts.append((Fault.CROOKED, crooked[name]))
            given = seconds.detach().masked_fill(first_fault(seconds, doubts) > 0, math.nan)
            known = given.where(given.isfinite(), known)
            doubts.append((Fault.OUTLIER, is_outlier(given, known)))
        checked[name] = seconds, doubts
    return checked
