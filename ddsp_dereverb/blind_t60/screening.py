"""What in a recording would pass for its room, or hide it: music, a gate, a steady sound."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from ddsp_dereverb.blind_t60.identification import RATE
from ddsp_dereverb.dsp.curves import moving_mean
from ddsp_dereverb.dsp.lengths import Lengths, in_steps, within
from ddsp_dereverb.dsp.levels import TINY, mean_over, peak_scale, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.networks.decay_time import BAND_STFT, band_powers

SHORTEST_SECONDS, LEAST_SWING_DB = 3.0, 6.0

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


def first_live_channel(audio: Tensor, going_by: Tensor | None = None) -> Tensor:
    """Of `(batch, channel, time)`. In ambisonics the first is the omnidirectional one."""
    heard = (audio if going_by is None else going_by).detach()
    energy = (heard / peak_scale(heard)).square().sum(-1, keepdim=True)
    first = (energy >= 0.01 * energy.amax(1, keepdim=True)).byte().argmax(1, keepdim=True)
    return audio.take_along_dim(first, 1)


def widened(marks: Tensor, reach: int) -> Tensor:
    return max_pool1d(marks, 2 * reach + 1, 1, reach)


def mean_squares(audio: Tensor, size: int) -> Tensor:
    return avg_pool1d(pad(audio.square(), (0, -audio.shape[-1] % size)), size)


def is_sustained(audio: Tensor) -> Tensor:
    """Whether `(batch, 1, time)` audio is mostly near its mean level, as drums are not."""
    energy = mean_squares(audio, RATE // 50)[:, 0]
    energy = energy.masked_fill(energy == 0, math.nan)
    return energy.nanquantile(0.5, -1) > 0.5 * energy.nanmean(-1)


def find_speech(audio: Tensor, odds: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
    """By the log `odds` of speech: 0 where other sound plays instead, and if there is speech."""
    size = round(STEP_SECONDS * RATE)
    steps = in_steps(lengths, size)
    whole = moving_mean(mean_squares(audio, size), STEPS_EITHER_WAY, steps)
    odds = moving_mean(odds[..., ::size], STEPS_EITHER_WAY, steps)
    speech = ((odds > SPEECH_ODDS) & (whole > 1e-4 * whole.amax(-1, keepdim=True))).to(audio)
    # A pause is not speech either, but it is where the room is heard.
    other = (odds < NO_SPEECH_ODDS) & (whole > 0.01 * mean_over(whole, speech))
    # The detector misses a word now and then, so only long stretches count.
    other = within(1 - widened(within(1 - other.to(audio), steps), STEPS_EITHER_WAY + 1), steps)
    other = widened(other, 2 * STEPS_EITHER_WAY + 2)
    has_speech = (speech * (1 - other)).sum(-1, keepdim=True) * STEP_SECONDS >= LEAST_SPEECH_SECONDS
    # With no speech, all is kept.
    kept = (1 - other * has_speech)[..., None].expand(-1, -1, -1, size).flatten(-2)
    return kept[..., : audio.shape[-1]], has_speech[:, 0, 0]


def steepening(audio: Tensor, kept: Tensor, lengths: Lengths) -> Tensor:
    """How many times faster `(batch, 1, time)` audio can fall when quiet than when loud.

    A room's decay keeps its pace or slows down, which gives about 1. A gate or an expander
    hurries it below a threshold.
    """
    density = within(power(FALL_STFT(audio * kept, RATE)), FALL_STFT.frames(lengths, RATE))
    # The end of the sound and the edges of what is `kept` are cuts, not falls.
    ended = (audio != 0).flip(-1).cumsum(-1).flip(-1) == 0
    step = round(FALL_STFT.hop * RATE)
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


@torch.no_grad()
def obstacles(audio: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor, Tensor]:
    """Whether each item of `(batch, 1, time)` audio at 8 kHz is silent, too short, or steady."""
    powers, counts = band_powers(audio, RATE), BAND_STFT.frames(lengths, RATE)
    sounding = sounding_frames(powers)[:, 0, 0]
    level = moving_mean(10 * (powers[:, 0] + 1e-5).log10().mean(1), 2, counts)
    level = level.masked_fill(moving_mean(sounding, 5, counts) < 0.99, math.nan)
    swing = level.nanquantile(0.98, -1) - level.nanquantile(0.05, -1)
    seconds = sounding.sum(-1) * BAND_STFT.hop
    return seconds == 0, seconds < SHORTEST_SECONDS, ~(swing > LEAST_SWING_DB)
