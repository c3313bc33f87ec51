"""The room parameters of ISO 3382-1, per band and broadband."""

import math
from dataclasses import dataclass, replace
from enum import Enum
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics import decay
from ddsp_dereverb.acoustics.decay import Line, NoiseFloor, decibels, falls_to, fit_line, value_at
from ddsp_dereverb.acoustics.envelope import (
    EARLY,
    Envelope,
    Filterbank,
    band_envelopes,
    cut,
    find_extent,
    interaural_correlation,
    step_size,
    unit_peak,
)
from ddsp_dereverb.dsp.bands import band_centres, bandwidth
from ddsp_dereverb.dsp.stft import at_least_single
from ddsp_dereverb.errors import InputError, Message

Bands = Literal["octave", "third"]
Smoothing = Literal["schroeder", "median"]

FRACTIONS = {"octave": 1, "third": 3}
# ISO 3382-1 wants the noise 10 dB below the lowest level that a parameter uses.
NEEDED_RANGE = {"t10": 25, "t20": 35, "t30": 45, "tt": 30, "edtt": 30}
LEAST_RANGE = 20
# Bandwidth times decay time, below which the band filter's own decay would be measured.
LEAST_PRODUCT, LEAST_PRODUCT_REVERSED = 16, 4  # ISO 3382-2
REVERBERATION_TIMES = ("t10", "t20", "t30")
# The r² below which a curve has no one slope. Measured rooms seldom come near it.
LEAST_R2 = 0.85
# Rounding in the band filters lies below this share of the strongest step's energy.
ROUNDING_FLOOR = 1e-12


class Fault(Enum):
    """Why a value is NaN. Tensors hold its `number`, and 0 where there is no fault."""

    SILENT = "the channel is silent"
    NO_DECAY = "no decay stands out from the noise (Lundeby's iteration failed)"
    RANGE = "needs {needed} dB of decay above the noise"
    TOO_FAST = "the curve has no slope to fit between these levels"
    FILTER = (
        "the decay is too short for this band's filter (bandwidth × time must pass "
        f"{LEAST_PRODUCT}, or {LEAST_PRODUCT_REVERSED} with time-reversed filters)"
    )
    NO_LATE_SOUND = "the late sound is below the noise"
    NOT_TWO_CHANNELS = "needs exactly two channels"
    CROOKED = f"the curve is too far from straight to have one slope (r² under {LEAST_R2})"
    DISTORTED = "the sweep's distortion may reach these levels of the decay"
    STEADY_SOURCE = "needs an impulse or a sweep, not switched-off noise"
    SCATTER = "decays of noise scatter too much in this band; record more bursts"
    NOT_RECORDED = "the recording holds too little of this band's decay"
    NO_RESPONSE = "the file is not an impulse response"

    @property
    def number(self) -> int:
        return list(Fault).index(self) + 1


Conditions = list[tuple[Fault, Tensor]]
Measured = dict[str, tuple[Tensor, Conditions]]


class DecayCurves(NamedTuple):
    """What the decay times were read from, as `(..., channel, band + 1)` with broadband last."""

    step: float  # seconds per index of the last axis, and of `crossing` and `fits`
    level: Tensor  # the smoothed curve in dB
    energy: Tensor  # the unsmoothed envelope
    noise: Tensor  # the noise floor, in the units of `energy`
    crossing: Tensor
    fits: dict[str, Line]


@dataclass(frozen=True)
class RoomParameters:
    """`values[name]` is `(..., channel, band)` and `broadband[name]` is `(..., channel)`.

    Times are in seconds, `c50`, `c80`, `drr` and `decay_range` in dB, and the rest from 0 to 1.
    A value that the response cannot support is NaN, and `reason` says why.
    """

    bands_hz: list[float]
    values: dict[str, Tensor]
    broadband: dict[str, Tensor]
    _faults: dict[str, Tensor]
    _curves: DecayCurves

    def reason(self, name: str, channel: int | tuple[int, ...], band: int | None) -> str | None:
        """Why a value is NaN, if it is. Band None is broadband; a batch takes an index tuple."""
        number = int(self._faults[name][channel][-1 if band is None else band])
        needed = NEEDED_RANGE.get(name.removesuffix("_r2"), LEAST_RANGE)
        return list(Fault)[number - 1].value.format(needed=needed) if number else None

    def with_broadband(self, name: str) -> Tensor:
        """`(..., channel, band + 1)`, with broadband last."""
        return torch.cat([self.values[name], self.broadband[name][..., None]], -1)

    def with_values(self, name: str, value: Tensor, faults: Tensor) -> "RoomParameters":
        """A copy with these for `name`, both shaped like `with_broadband`."""
        value = value.masked_fill(faults > 0, math.nan)
        return replace(
            self,
            values=self.values | {name: value[..., :-1]},
            broadband=self.broadband | {name: value[..., -1]},
            _faults=self._faults | {name: faults},
        )

    def withheld(self, name: str, fault: Fault, where: Tensor | bool = True) -> "RoomParameters":
        """A copy in which `name` and its r² are NaN for this reason."""
        found, faults = self, self._faults[name]
        faults = faults.masked_fill(torch.as_tensor(where, device=faults.device), fault.number)
        for key in {name, f"{name}_r2"} & self.values.keys():
            found = found.with_values(key, self.with_broadband(key), faults)
        return found


def analyze_response(
    response: Tensor,
    rate: float,
    bands: Bands = "octave",
    *,
    smoothing: Smoothing = "schroeder",
    median_window: float = 0.02,
    hilbert: bool = False,
    time_reversed: bool = False,
    edt_start_db: float = 0.0,
    rough: bool = False,
) -> RoomParameters:
    """ISO 3382-1 parameters of `(..., channel, time)` impulse responses. They pass gradients.

    With E(t) the energy from t seconds after the direct sound on, in each IEC 61260-1 band:

    - `edt`, `t10`, `t20`, `t30`: -60 dB over the slope of 10 log10 E(t) / E(0) from 0 to -10 dB,
      and from -5 dB to -15, -25 and -35 dB. `t30_r2` and the like are each fit's r².
    - `c50`, `c80`: 10 log10((E(0) - E(t)) / E(t)). `d50`: 1 - E(50 ms) / E(0).
    - `ts`: the centre of gravity of the energy. `drr`: the first 2.5 ms over the rest, in dB.
    - `tt`: when 99 % of the energy has arrived. `edtt`: the decay time fitted up to then.
    - `iacc_early`, `iacc_late`: of a two-channel response, before and after 80 ms.
    - `decay_range`: how far the curve has fallen where it meets the noise.

    `smoothing="median"` fits the decay times to a moving median of `median_window` seconds,
    `hilbert` takes the energy from the analytic signal, `time_reversed` runs the band filters
    backwards to resolve shorter decays, and `edt_start_db=-1` fits EDT from -1 to -11 dB.
    `rough` also gives the times of crooked curves, and down to a bandwidth × time of 8, not 16.

    Example:
        >>> decay = torch.randn(1, 16_000) * 10 ** (-6 * torch.arange(16_000) / 16_000)
        >>> found = analyze_response(decay, 16_000)
        >>> round(found.values["t30"][0, found.bands_hz.index(2000)].item(), 1)  # seconds
        0.5
    """
    check_settings(response, rate, bands, smoothing, median_window, edt_start_db)
    bank = Filterbank(rate, band_centres(rate, FRACTIONS[bands]), FRACTIONS[bands], time_reversed)
    size = step_size(rate)
    step = size / rate

    response = unit_peak(at_least_single(response))
    onset, end = find_extent(response, rate)
    samples = bank.lead + max(response.shape[-1], round(2 * EARLY * rate))
    envelope = band_envelopes(cut(response, onset - bank.lead, samples), bank, hilbert)
    strongest = envelope.steps[..., -1:, :].amax(-1, keepdim=True).clamp(min=1e-3)
    energy = envelope.steps + ROUNDING_FLOOR * strongest
    length = ((end - onset) // size).clamp(min=1)[..., None]
    floor = decay.lundeby(energy, length, round(0.03 / step))
    remaining = decay.schroeder(energy, floor)
    total = remaining[..., 0] + envelope.before
    integrated = decibels(remaining / total[..., None])
    decay_range = decibels(total / floor.hidden_energy)

    level, fit_range = integrated, decay_range
    if smoothing == "median":
        smooth = decay.moving_median(energy, max(round(median_window / step), 1))
        peak = smooth.amax(-1)
        level = decibels(smooth / peak[..., None])
        fit_range = decibels(peak / floor.energy).minimum(decay_range)
    transition = falls_to(integrated, -20, floor.crossing)
    fits = fit_decays(level, floor.crossing, transition, edt_start_db)

    measured = {
        **decay_times(fits, step, bank, fit_range, rough, smoothing == "schroeder"),
        **energy_ratios(remaining, total, envelope, floor, step),
        "tt": (crossing_time(integrated, transition, -20) * step, []),
        **interaural(response, onset, floor.crossing * size, bank, decay_range),
        "decay_range": (decay_range, []),
    }
    common = [(Fault.SILENT, (end == 0)[..., None]), (Fault.NO_DECAY, ~floor.found)]
    values, faults = {}, {}
    for name, (value, conditions) in measured.items():
        needed = 0 if name == "decay_range" else NEEDED_RANGE.get(name, LEAST_RANGE)
        faults[name] = first_fault(
            value, [*common, (Fault.RANGE, decay_range < needed), *conditions]
        )
        values[name] = value.masked_fill(faults[name] > 0, math.nan)
    for name, line in fits.items():
        faults[f"{name}_r2"] = faults[name]
        values[f"{name}_r2"] = line.r2.masked_fill(faults[name] > 0, math.nan)
    return RoomParameters(
        list(bank.centres),
        {name: value[..., :-1] for name, value in values.items()},
        {name: value[..., -1] for name, value in values.items()},
        faults,
        DecayCurves(step, level, energy, floor.energy, floor.crossing, fits),
    )


def check_settings(
    response: Tensor, rate: float, bands: str, smoothing: str, window: float, edt_start_db: float
) -> None:
    if response.ndim < 2 or response.numel() == 0:
        shape = tuple(response.shape)
        remedy = "give (..., channel, time) with samples"
        raise InputError(Message("bad_shape", f"the response has shape {shape}", remedy))
    if bands not in FRACTIONS:
        raise InputError(Message("bad_setting", f"unknown bands {bands!r}", "use octave or third"))
    if smoothing not in ("schroeder", "median"):
        cause = f"unknown smoothing {smoothing!r}"
        raise InputError(Message("bad_setting", cause, "use schroeder or median"))
    if not 0 < window <= 2:
        cause = f"the median's window is {window:g} s"
        raise InputError(Message("bad_setting", cause, "use one above 0 and up to 2 s"))
    if not -5 <= edt_start_db <= 0:
        cause = f"EDT cannot start at {edt_start_db:g} dB"
        raise InputError(Message("bad_setting", cause, "use 0 to -5 dB"))
    if not band_centres(rate, FRACTIONS[bands]):
        cause = f"no band fits a rate of {rate:g} Hz"
        raise InputError(Message("bad_rate", cause, "give the sample rate in hertz"))


def first_fault(value: Tensor, conditions: Conditions) -> Tensor:
    fault = torch.zeros_like(value, dtype=torch.uint8)
    for kind, holds in reversed(conditions):
        fault = fault.masked_fill(holds, kind.number)
    return fault


def fit_decays(
    level: Tensor, crossing: Tensor, transition: Tensor, edt_start_db: float
) -> dict[str, Line]:
    def at(threshold: float) -> Tensor:
        return falls_to(level, threshold, crossing)

    peak, start = at(math.inf), at(-5)
    return {
        "edt": fit_line(level, at(edt_start_db) if edt_start_db else peak, at(edt_start_db - 10)),
        "t10": fit_line(level, start, at(-15)),
        "t20": fit_line(level, start, at(-25)),
        "t30": fit_line(level, start, at(-35)),
        "edtt": fit_line(level, peak, transition),
    }


def decay_times(
    fits: dict[str, Line],
    step: float,
    bank: Filterbank,
    span: Tensor,
    rough: bool = False,
    integrated: bool = True,
) -> Measured:
    product = LEAST_PRODUCT_REVERSED if bank.reverse else LEAST_PRODUCT / (2 if rough else 1)
    shortest = span.new_tensor([product / bandwidth(hz, bank.fraction) for hz in bank.centres])
    measured: Measured = {}
    for name, line in fits.items():
        seconds = -60 * step / line.slope.clamp(max=-1e-6)
        conditions = [
            (Fault.RANGE, span < NEEDED_RANGE.get(name, LEAST_RANGE)),
            (Fault.TOO_FAST, (line.stop - line.start < 3) | (line.slope >= -1e-6)),
            (Fault.FILTER, seconds < pad(shortest, (0, 1))),
        ]
        # A moving median is ragged even where the decay is straight.
        if integrated and not rough and name in REVERBERATION_TIMES:
            conditions.append((Fault.CROOKED, line.r2 < LEAST_R2))
        measured[name] = seconds, conditions
    return measured


def energy_ratios(
    remaining: Tensor, total: Tensor, envelope: Envelope, floor: NoiseFloor, step: float
) -> Measured:
    def after(seconds: float) -> Tensor:
        index, part = divmod(seconds / step, 1)
        return remaining[..., int(index)].lerp(remaining[..., int(index) + 1], part)

    def clarity(seconds: float) -> tuple[Tensor, Conditions]:
        late = after(seconds)
        hidden = floor.crossing * step <= seconds
        return decibels(total - late) - decibels(late), [(Fault.NO_LATE_SOUND, hidden)]

    # The first moment of the energy is the area under its backward integral.
    measured_area = (remaining * (decay.steps_of(remaining) < floor.crossing[..., None])).sum(-1)
    hidden_area = floor.hidden_energy / (-floor.slope * decay.NEPERS_PER_DB)
    centre = (measured_area + hidden_area - remaining[..., 0] / 2) / total * step
    reverberant = total + envelope.without_direct
    # A difference of two energies cannot resolve less than this.
    unresolved = reverberant < (1e-4 * total).maximum(2 * floor.hidden_energy)
    drr = decibels(envelope.direct) - decibels(reverberant)
    return {
        "c50": clarity(0.05),
        "c80": clarity(0.08),
        "d50": (1 - after(0.05) / total, []),
        "ts": (centre, []),
        "drr": (drr, [(Fault.NO_LATE_SOUND, unresolved)]),
    }


def crossing_time(level: Tensor, index: Tensor, threshold: float) -> Tensor:
    """The fractional step just before `index` at which `level` equals `threshold`."""
    above, below = value_at(level, index - 1), value_at(level, index)
    part = ((above - threshold) / (above - below).clamp(min=1e-6)).clamp(0, 1)
    return (index - 1 + part).clamp(min=0)


def interaural(
    response: Tensor, onset: Tensor, crossing: Tensor, bank: Filterbank, decay_range: Tensor
) -> Measured:
    """IACC belongs to the pair, so both channels carry the same value."""
    if response.shape[-2] != 2:
        always = torch.ones_like(decay_range, dtype=torch.bool)
        missing = torch.zeros_like(decay_range), [(Fault.NOT_TWO_CHANNELS, always)]
        return {"iacc_early": missing, "iacc_late": missing}
    end = crossing.amin(-2)
    early, late = interaural_correlation(response, onset, end, bank)
    noisy = (Fault.RANGE, decay_range.amin(-2, keepdim=True) < LEAST_RANGE)
    # Over a few milliseconds any two narrow bands correlate.
    hidden = (Fault.NO_LATE_SOUND, end[..., None, :] < 1.25 * EARLY * bank.rate)
    return {
        "iacc_early": (early[..., None, :].expand_as(decay_range), [noisy]),
        "iacc_late": (late[..., None, :].expand_as(decay_range), [noisy, hidden]),
    }
