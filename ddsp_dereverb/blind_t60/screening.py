"""What in a recording would pass for its room: music that was mixed in, and a noise gate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from ddsp_dereverb.dsp.curves import moving_mean
from ddsp_dereverb.dsp.lengths import Lengths, in_steps, within
from ddsp_dereverb.dsp.levels import TINY, mean_over, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, power

STEP_SECONDS = 0.25
STEPS_EITHER_WAY = 4
# Mean log odds of speech, above which it is surely there and below which it surely is not.
SPEECH_ODDS, NO_SPEECH_ODDS = 0.0, -1.5
LEAST_SPEECH_SECONDS = 3.0

FALL_STFT = STFT(0.024, 0.008)
FALL_FRAMES = 5
# Even a steady sound falls this far now and then.
CHANCE_FALL_DB = 4.0
# Ranges of level, in dB from the mean, from which falls are compared.
SLICES_DB = ((0, 20), (-6, 3), (-12, -3), (-18, -9), (-24, -15), (-30, -21))


class Programme(NamedTuple):
    kept: Tensor  # `(batch, 1, time)`, 0 where something other than speech is playing
    has_speech: Tensor


def widened(marks: Tensor, reach: int) -> Tensor:
    return max_pool1d(marks, 2 * reach + 1, 1, reach)


def mean_squares(audio: Tensor, size: int) -> Tensor:
    return avg_pool1d(pad(audio.square(), (0, -audio.shape[-1] % size)), size)


def is_sustained(audio: Tensor, rate: int) -> Tensor:
    """Whether `(batch, 1, time)` audio is mostly near its mean level, as drums are not."""
    energy = mean_squares(audio, rate // 50)[:, 0]
    energy = energy.masked_fill(energy == 0, math.nan)
    return energy.nanquantile(0.5, -1) > 0.5 * energy.nanmean(-1)


def find_speech(audio: Tensor, odds: Tensor, rate: int, lengths: Lengths = None) -> Programme:
    """Of `(batch, 1, time)` audio and its log odds of speech. With no speech, all is kept."""
    size = round(STEP_SECONDS * rate)
    steps = in_steps(lengths, size)
    whole, odds = (
        moving_mean(x, STEPS_EITHER_WAY, steps)
        for x in (mean_squares(audio, size), odds[..., ::size])
    )
    speech = ((odds > SPEECH_ODDS) & (whole > 1e-4 * whole.amax(-1, keepdim=True))).to(audio)
    # A pause is not speech either, but it is where the room is heard.
    other = (odds < NO_SPEECH_ODDS) & (whole > 0.01 * mean_over(whole, speech))
    # The detector misses a word now and then, so only long stretches count.
    other = within(1 - widened(within(1 - other.to(audio), steps), STEPS_EITHER_WAY + 1), steps)
    other = widened(other, 2 * STEPS_EITHER_WAY + 2)
    has_speech = (speech * (1 - other)).sum(-1, keepdim=True) * STEP_SECONDS >= LEAST_SPEECH_SECONDS
    kept = (1 - other * has_speech)[..., None].expand(-1, -1, -1, size).flatten(-2)
    return Programme(kept[..., : audio.shape[-1]], has_speech[:, 0, 0])


def steepening(audio: Tensor, rate: int, kept: Tensor, lengths: Lengths = None) -> Tensor:
    """How many times faster `(batch, 1, time)` audio can fall when quiet than when loud.

    A room's decay keeps its pace or slows down, which gives about 1. A gate or an expander
    hurries it below a threshold.
    """
    density = within(power(FALL_STFT(audio * kept, rate)), FALL_STFT.frames(lengths, rate))
    # The end of the sound and the edges of what is `kept` are cuts, not falls.
    ended = (audio != 0).flip(-1).cumsum(-1).flip(-1) == 0
    step = round(FALL_STFT.hop * rate)
    cuts = pad((1 - kept * ~ended).to(audio), (0, 2 * step), value=1)[..., ::step]
    usable = widened(cuts, FALL_FRAMES + 3)[:, 0, : density.shape[-1]] == 0
    low, high = (round(hz * FALL_STFT.frame) for hz in (250, 3500))
    bands = torch.stack([part.sum(1) for part in density[:, 0, low:high].tensor_split(8, 1)], 1)
    total = bands.sum(1)
    mean = mean_over(total, sounding_frames(density)[:, 0, 0]) + TINY
    level = 10 * (total / mean + 1e-12).log10()
    each = 10 * (bands / mean[:, None] + 1e-12).log10()
    fall = (each - pad(each, (-FALL_FRAMES, FALL_FRAMES), "replicate")).mean(1)
    fastest = []
    for bottom, top in SLICES_DB:
        inside = usable & (level > bottom) & (level < top)
        pace = fall.masked_fill(~inside, math.nan).nanquantile(0.95, -1).clamp(min=CHANCE_FALL_DB)
        fastest.append(pace.masked_fill(inside.sum(-1) <= 25, math.nan))
    paces = torch.stack(fastest, -1)
    above = [paces[:, :end].nan_to_num(math.inf).amin(-1) for end in range(1, len(SLICES_DB))]
    return (paces[:, 1:] / torch.stack(above, -1)).nan_to_num(0).amax(-1)
