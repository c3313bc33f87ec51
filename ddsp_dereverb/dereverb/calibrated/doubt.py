"""The doubt: how much of a measured room's tail a take no longer bears out, band by band."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dereverb.calibrated.sparsity import (
    EDGES_HZ,
    SPARSITY_STFT,
    LowBand,
    fullness,
    in_turns,
    summed,
)
from ddsp_dereverb.dereverb.calibrated.stacks import Bins
from ddsp_dereverb.dsp.curves import band_weight, by_samples
from ddsp_dereverb.dsp.lengths import Lengths, beside, in_steps, within
from ddsp_dereverb.dsp.levels import TINY, sounding_frames
from ddsp_dereverb.dsp.portable import constant
from ddsp_dereverb.dsp.stft import power

DOUBT_HZ = (250.0, 500.0, 1000.0, 2000.0, 4000.0, 8000.0)
TRIED_DOUBTS = (2e-4, 2e-3, 0.012, 0.05, 0.15, 0.35, 0.7, 1.0)
# Fullnesses this close count as a tie, which keeps the result continuous in the input.
TEMPERATURE = 0.0015
# Of `fullness`. With a lower one, faint ringing outweighs the room that an inverse removes.
FLOOR = 0.1
# Each band's evidence reaches this many octaves either way.
REACH_OCTAVES = 1.2
# The fit is judged over 3.5 s, every 0.5 s.
STEP_FRAMES, WINDOW_STEPS = 31, 7
# A profile fits fully up to this doubt in the bass, as found for a talker 8 cm off its spot.
FITTING_DOUBT = 0.1
MOST_RISE, RISE_FLOOR = 4.0, 0.003
# The noise is the level of the quietest tenth of the frames; sound is what exceeds twice that.
NOISE_QUANTILE, NOISE_MARGIN = 0.1, 2
# Steady sound has nothing above its noise, and is weighted by this share of its level.
STEADY_WEIGHT = 1e-3
# With a smaller share of its level above the noise, a take says too little to warn of a misfit.
LEAST_ACTIVITY = 0.03


class Paths(NamedTuple):
    """`(batch, channel, freq)` transfer functions, and the smoothed powers that go with them."""

    direct: Tensor
    tail: Tensor
    tail_power: Tensor
    colour: Tensor


class Verdict(NamedTuple):
    """What a take says of a profile.

    Attributes:
        doubt: `(batch, band)` at `DOUBT_HZ`, where the profile fits best. It is 1 - ρ², where ρ is
            the correlation of the tail as measured with the tail in the take.
        local_fit: `(batch, 1, window)` from 0 to 1: the fit in the bass, over time.
        activity: `(batch, 1, window)`: how much sound rises above the noise there.
        audible: `(batch,)`: whether there is enough of such sound to judge by.
    """

    doubt: Tensor
    local_fit: Tensor
    activity: Tensor
    audible: Tensor


def band_weights(hz: Tensor, low_hz: Tensor, high_hz: Tensor) -> Tensor:
    """`(room, band, freq)` weights that sum to 1. A band with no evidence takes the nearest's."""
    usable = band_weight(hz, low_hz.clamp(min=EDGES_HZ[0]), high_hz.clamp(max=EDGES_HZ[-1])) + 1e-12
    bands = torch.arange(len(DOUBT_HZ), device=hz.device)[:, None]
    octaves = ((hz.clamp(min=1) / DOUBT_HZ[0]).log2() - bands).abs()
    weights = usable * ((1 - octaves / REACH_OCTAVES).relu() + 1e-3 * (-4 * octaves).exp())
    return weights / weights.sum(-1, keepdim=True)


def above_noise(level: Tensor) -> tuple[Tensor, Tensor]:
    """How far `(batch, channel, frame)` levels rise above their noise, and per item if they do."""
    sounding = level.masked_fill(level == 0, math.nan)
    noise = sounding.nanquantile(NOISE_QUANTILE, -1, keepdim=True).nan_to_num()
    activity = (level - NOISE_MARGIN * noise).relu() + STEADY_WEIGHT * level
    return activity, activity.sum((1, 2)) > LEAST_ACTIVITY * level.sum((1, 2))


def in_windows(values: Tensor) -> Tensor:
    """Means of `(..., frame)` values over `WINDOW_STEPS` steps, centred on each step."""
    steps = pad(values, (0, -values.shape[-1] % STEP_FRAMES))
    steps = steps.unflatten(-1, (-1, STEP_FRAMES)).mean(-1)
    reach = WINDOW_STEPS // 2
    return pad(steps, (reach, reach)).unfold(-1, WINDOW_STEPS, 1).mean(-1)


def of_whole_windows(values: Tensor, counts: Lengths) -> Tensor:
    """A window that an end cuts short can fit by luck, so it takes the nearest whole one."""
    index, reach = torch.arange(values.shape[-1], device=values.device), WINDOW_STEPS // 2
    last = index[-1] if counts is None else beside(counts, values) - 1
    margin = (last // 2).clamp(max=reach)
    return values.take_along_dim(index.clamp(margin, last - margin).expand_as(values), -1)


def at_each_sample(local_fit: Tensor, rate: int, samples: int) -> Tensor:
    step = round(STEP_FRAMES * SPARSITY_STFT.hop * rate)
    return by_samples(local_fit, step, samples, step // 2)


def likeliest(fullnesses: Tensor, doubts: Tensor) -> Tensor:
    """The doubt that `(batch, tried, ...)` fullnesses point to."""
    chances = (-fullnesses / TEMPERATURE).softmax(1).movedim(1, -1)
    return (chances @ doubts.log()).exp()


def unbiased(doubt: Tensor) -> Tensor:
    """Sparsity shuns ringing, so it doubles a small doubt and takes a large one for 1.

    A talker's move raises the doubt at most fourfold per octave, which bounds it from the bass up.
    """
    doubt = doubt / (2 - doubt)
    bands = [doubt[:, 0]]
    for band in doubt[:, 1:].unbind(1):
        bands.append(band.minimum(MOST_RISE * bands[-1].clamp(min=RISE_FLOOR)))
    return torch.stack(bands, 1)


@torch.no_grad()
def find_doubt(heard: Tensor, paths: Paths, bins: Bins) -> Verdict:
    """Tries each of `TRIED_DOUBTS`, and sees whose inverse leaves the sparsest spectrogram.

    Too much doubt leaves the room in, and too little makes the inverse ring. Both fill the gaps.
    """
    low, scores = LowBand(heard, bins, EDGES_HZ[-1]), []
    before, doubts = low.spectrogram(), constant(TRIED_DOUBTS, heard)
    bands, sounding = band_weights(low.hz, *bins.band_hz)[:, None], sounding_frames(before)
    direct, tail, tail_power, colour = (path[:, None, :, : low.bins] for path in paths)
    unknown = tail_power + 0.1 * colour
    for doubt in in_turns(doubts):
        expected = direct.addcmul(tail, (1 - doubt).sqrt())
        total = summed(power(expected)).addcmul(unknown, doubt)
        density = low.spectrogram(expected.conj_physical() * total.reciprocal())
        scores.append(bands @ fullness(density * sounding, FLOOR, low.counts) * sounding)
    fullnesses = in_windows(torch.cat(scores, 1))
    level = before[..., : round(EDGES_HZ[-2] * SPARSITY_STFT.frame), :].sum(-2).sqrt()
    activity, audible = above_noise(level)
    windows = in_steps(low.counts, STEP_FRAMES)
    activity = within(in_windows(activity), windows)

    bass = likeliest(fullnesses[:, :, :2], doubts).amin(1, keepdim=True)
    local_fit = of_whole_windows((bass.log() / math.log(FITTING_DOUBT)).clamp(0, 1), windows)
    # Pauses, and talkers elsewhere, have no say in the doubt.
    say = activity / (activity.amax(-1, keepdim=True) + TINY)
    say = within((say.clamp(max=0.3) * (local_fit + 0.02))[:, None] + TINY, windows)
    overall = likeliest((fullnesses * say).sum(-1) / say.sum(-1), doubts)
    return Verdict(unbiased(overall), local_fit, activity, audible)
