"""How good a measured response is: the band, the decay and the figures that it supports."""

import math
from collections.abc import Iterable
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.complex_response import Excitation
from ddsp_dereverb.acoustics.decay import backward_sum
from ddsp_dereverb.acoustics.distortion import HARMFUL_SPILL_DB, without_spoilt_fits
from ddsp_dereverb.acoustics.faults import Fault, needed_range
from ddsp_dereverb.acoustics.parameters import RoomParameters, analyze_response
from ddsp_dereverb.dsp.curves import moving_mean, over_log_frequency, smooth_over_octaves
from ddsp_dereverb.dsp.devices import running_minimum
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.errors import InputError, Message

THIRDS_HZ = tuple(1000 * 2 ** (index / 3) for index in range(-15, 15))
# A curve that is cut off falls too fast, so the time that it shows understates what it needed.
CUT_MARGIN_DB = 5

# Seconds at each of `THIRDS_HZ`. Empty if nothing is missing.
Rung = tuple[float, ...]

SURVEY_STFT = STFT(0.064, 0.016)
POOR_FIT = 0.95  # the r² below which a decay time cannot stand alone


def rung_seconds(sent: Excitation, first: int, last: int) -> Rung:
    """Of a recording from sample `first` of a sweep to `last`; 0 for the tones that it missed."""
    passed = sent.passing_seconds(torch.tensor(THIRDS_HZ))
    seconds = ((last / sent.rate - passed) * (passed >= first / sent.rate)).clamp(min=0)
    return tuple(round(each, 3) for each in seconds.tolist())


def rung_of(warnings: Iterable[str]) -> Rung:
    """It travels with the warning that a recording is incomplete, also into a saved profile."""
    found = (Message.of(each).details.get("rung") for each in warnings)
    return tuple(next(filter(None, found), ()))


def without_cut_decays(found: RoomParameters, rung: Rung, seconds: float) -> RoomParameters:
    """Withhold what needs more of a decay than was recorded, in a response of these `seconds`.

    After the recording's end a response is silent, which would pass for a deep decay.
    """
    if len(rung) != len(THIRDS_HZ):
        return found
    longest, curves = torch.zeros_like(found.with_broadband("edt")), found._curves
    for name in curves.fits.keys() - {"edtt"}:
        # The cut itself may have been taken for a window.
        fitted = (found._faults[name] == 0) | (found._faults[name] == Fault.WINDOWED.number)
        longest = longest.maximum((-60 * curves.step / curves.fits[name].slope).where(fitted, 0))
    lows, highs = ([hz * share for hz in found.bands_hz] for share in (1 / 1.2, 1.2))
    edges = longest.new_tensor([*lows, 500, *highs, 3000])
    heard = over_log_frequency(longest.new_tensor(rung), THIRDS_HZ, edges).view(2, -1).amin(0)
    for name in [name for name in found.values if not name.endswith("_r2")]:
        needed = (longest * (max(needed_range(name), 20) + CUT_MARGIN_DB) / 60).clamp(min=0.1)
        cut = (heard < needed) & (heard < 0.8 * seconds)
        found = found.withheld(name, Fault.NOT_RECORDED, cut)
    return found


class Survey(NamedTuple):
    band_hz: tuple[float, float]
    t60: float
    band_t60: dict[float, float]
    decay_range_db: float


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
        raise InputError("drowned", "the response is drowned in noise", remedy)
    spacing = float(hz[1])
    return max(float(good[0]) - spacing, swept[0]), min(float(good[-1]) + spacing, swept[1])


def deepest_time(
    found: RoomParameters, channel: int, band: int, spill_db: float
) -> tuple[float, bool]:
    """The time of a band's deepest fit, or NaN, and whether that fit is a good one."""
    for name in ("t30", "t20"):
        if not found.fault(name, channel, band):
            good = found.values[f"{name}_r2"][channel, band] >= POOR_FIT
            return float(found.values[name][channel, band]), bool(good)
    # Where the deeper curve bends, T10 is the slope of its first piece only.
    bent = found.fault("t20", channel, band) in (Fault.CROOKED, Fault.WINDOWED)
    if bent or spill_db > HARMFUL_SPILL_DB:
        return math.nan, False
    return float(found.values["t10"][channel, band]), False


def middle_bands(found: RoomParameters, bands: Iterable[int]) -> list[int]:
    """Those of `bands` that make up the two octaves nearest to 500 Hz and 1 kHz."""
    count = 2 if found.bands_hz[0] == 63 else 6
    return sorted(bands, key=lambda band: abs(math.log(found.bands_hz[band] / 707)))[:count]


def one_t60(found: RoomParameters, channel: int, bands: Iterable[int], spill_db: float) -> float:
    """The mean time of the middle `bands`. A poor fit counts only if the next band confirms it."""
    times = {band: deepest_time(found, channel, band, spill_db) for band in bands}

    def confirmed(band: int) -> bool:
        beside = (times[each][0] for each in (band - 1, band + 1) if each in times)
        return times[band][1] or any(0.72 < times[band][0] / other < 1.38 for other in beside)

    counted = [times[band][0] for band in middle_bands(found, times) if confirmed(band)]
    return fmean(counted) if counted else math.nan


def survey(
    response: Tensor, rate: int, swept_hz: tuple[float, float], spill_db: float, rung: Rung
) -> Survey:
    """Of the loudest channel. Each octave takes the deepest decay fit that is sound."""
    low, high = usable_band(response, rate, swept_hz)
    loudest = response[response.square().sum(-1).argmax(), None]
    whole = without_spoilt_fits(analyze_response(loudest, rate), spill_db)
    found = without_cut_decays(whole, rung, response.shape[-1] / rate)
    octaves = dict(enumerate(found.bands_hz))
    inside = [band for band, hz in octaves.items() if low <= hz <= high]
    # Other octaves stand in for those that a loudspeaker cannot play, but not for those cut off.
    cut = [band for band in octaves if found.fault("t10", 0, band) == Fault.NOT_RECORDED]
    t60 = one_t60(found, 0, sorted({*inside, *cut}), spill_db)
    times = {octaves[band]: deepest_time(found, 0, band, spill_db)[0] for band in inside}
    band_t60 = {hz: seconds for hz, seconds in times.items() if math.isfinite(seconds)}
    decay_range = whole.values["decay_range"][0, middle_bands(found, inside)].nan_to_num(0).mean()
    return Survey((low, high), t60, band_t60, float(decay_range))
