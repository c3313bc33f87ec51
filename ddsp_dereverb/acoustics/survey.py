"""How good a measured response is, and the response without its noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.coverage import Rung, without_cut_decays
from ddsp_dereverb.acoustics.decay import backward_sum
from ddsp_dereverb.acoustics.distortion import without_spoilt_fits
from ddsp_dereverb.acoustics.parameters import LEAST_R2, Fault, analyze_response
from ddsp_dereverb.dsp.curves import moving_mean, smooth_over_octaves
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.portable import running_minimum
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.errors import InputError, Message

SURVEY_STFT = STFT(0.064, 0.016)
# Distortion above this level takes the deeper fits, and T10 alone is no reverberation time.
HARMFUL_SPILL_DB = -45.0


class Survey(NamedTuple):
    band_hz: tuple[float, float]
    t60: float
    band_t60: dict[float, float]
    decay_range_db: float


def loudest_and_sole(audio: Tensor) -> tuple[Tensor, Tensor]:
    """Of `(..., channel, time)`: the loudest channel, and whether the others are dead or copies."""
    centred = (audio - audio.mean(-1, keepdim=True)).detach()
    energy = centred.square().sum(-1)
    most, loudest = energy.max(-1, keepdim=True)
    shared = (centred * centred.take_along_dim(loudest[..., None], -2)).sum(-1)
    own = energy - shared.square() / (most + TINY)
    # An unused input still hisses.
    return loudest[..., 0], ((own <= 1e-5 * most) | (energy <= 1e-3 * most)).all(-1)


def decay_and_noise(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """The smoothed power of a response, and per bin that of its last tenth."""
    density = smooth_over_octaves(power(spectrum.detach()).mT, 1 / 2, least_bins=2).mT
    last = density[..., -max(density.shape[-1] // 10, 3) :]
    return moving_mean(density, 2), last.mean(-1, keepdim=True)


def without_noise(response: Tensor, rate: int) -> Tensor:
    """Fade each band out where its decay meets the noise, and drop the silence that leaves."""
    spectrum = SURVEY_STFT(response, rate)
    density, noise = decay_and_noise(spectrum)
    gain = (1 - 1.5 * noise / (density + TINY)).clamp(min=0)
    gain[..., :8] = 1
    faded = SURVEY_STFT.inverse(spectrum * running_minimum(gain, -1), rate, response.shape[-1])
    remaining = backward_sum(faded.detach().square().sum(0))
    return faded[:, : max(int((remaining > 1e-7 * remaining[0]).sum()), rate // 10)]


def usable_band(response: Tensor, rate: int, swept: tuple[float, float]) -> tuple[float, float]:
    """Where the sweep went, the loudspeaker played, and the response is 15 dB above the noise."""
    density, noise = (x.sum(0) for x in decay_and_noise(SURVEY_STFT(response, rate)))
    peak, hz = density.amax(-1), SURVEY_STFT.frequencies(rate, density)
    swept_here = (hz >= swept[0]) & (hz <= swept[1])
    good = hz[swept_here & (peak > 30 * noise[:, 0]) & (peak > 1e-5 * (peak * swept_here).max())]
    if len(good) < 10:
        remedy = "record it again, louder or in a quieter room"
        raise InputError(Message("drowned", "the response is drowned in noise", remedy))
    spacing = float(hz[1])
    return max(float(good[0]) - spacing, swept[0]), min(float(good[-1]) + spacing, swept[1])


def first_finite(values: Tensor) -> Tensor:
    return values.take_along_dim(values.isfinite().byte().argmax(-1, keepdim=True), -1)[..., 0]


def survey(
    response: Tensor,
    rate: int,
    swept_hz: tuple[float, float],
    spill_db: float = -math.inf,
    rung: Rung = (),
) -> Survey:
    """Of the loudest channel. Each octave takes the deepest decay fit that is sound."""
    band = usable_band(response, rate, swept_hz)
    loudest = response[response.square().sum(-1).argmax(), None]
    # The octaves steer a filter, which a rough value still helps. The one T60 is for people.
    found = without_spoilt_fits(analyze_response(loudest, rate, rough=True), spill_db)
    names = ("t30", "t20") if spill_db > HARMFUL_SPILL_DB else ("t30", "t20", "t10")
    times = torch.stack([found.values[name][0] for name in names], -1)
    whole = without_cut_decays(found, rung, response.shape[-1] / rate)
    straight = torch.stack([whole.values[f"{name}_r2"][0] >= LEAST_R2 for name in names], -1)
    # Where T20 is crooked, T10 is the slope of the first piece only.
    straight[:, 2:] &= whole.values["t20"][0, :, None].isnan()
    rough, sound = first_finite(times), first_finite(times.masked_fill(~straight, math.nan))
    inside = [index for index, hz in enumerate(found.bands_hz) if band[0] <= hz <= band[1]]

    def nearest(indices: list[int]) -> list[int]:
        return sorted(indices, key=lambda index: abs(math.log(found.bands_hz[index] / 707)))[:2]

    # Other octaves stand in for those that a loudspeaker cannot play, but not for those cut off.
    unheard = Fault.NOT_RECORDED.value
    cut = [index for index in range(len(rough)) if whole.reason("t10", 0, index) == unheard]
    middle, timed = nearest(inside), nearest(sorted({*inside, *cut}))
    decay_range = float(found.values["decay_range"][0, middle].nan_to_num(0).mean())
    band_t60 = {found.bands_hz[i]: float(rough[i]) for i in inside if rough[i].isfinite()}
    return Survey(band, float(sound[timed].nanmean()), band_t60, decay_range)
