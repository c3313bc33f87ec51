"""The room parameters of ISO 3382 in each band, from a response or from switched-off noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from ddsp_dereverb.acoustics import decay, envelope
from ddsp_dereverb.acoustics.decay import DecayCurves, NoiseFloor, decibels
from ddsp_dereverb.acoustics.envelope import Envelope, Filterbank, cut
from ddsp_dereverb.acoustics.faults import Conditions, Fault, Measured, first_fault, needed_range
from ddsp_dereverb.acoustics.transmission import Noise, transmission_indices
from ddsp_dereverb.acoustics.trust import believed, decay_times, find_span
from ddsp_dereverb.dsp.bands import band_centres
from ddsp_dereverb.dsp.curves import moving_mean
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.errors import bad_setting

Bands = Literal["octave", "third"]
Smoothing = Literal["schroeder", "median"]

FRACTIONS = {"octave": 1, "third": 3}
# Rounding in the band filters lies below this share of the strongest step's energy.
ROUNDING_FLOOR = 1e-12

SMOOTHING_SECONDS = 0.01
# The standard deviation, as a share of the value, beyond which a decay time is left out.
MOST_SCATTER = 0.15
DEPTHS_DB = {"t10": 10, "t20": 20, "t30": 30}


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

    def fault(self, name: str, channel: int | tuple[int, ...], band: int | None) -> Fault | None:
        """The kind of `reason`, for programs."""
        number = int(self._faults[name][channel][-1 if band is None else band])
        return list(Fault)[number - 1] if number else None

    def reason(self, name: str, channel: int | tuple[int, ...], band: int | None) -> str | None:
        """Why a value is NaN, if it is. Band None is broadband; a batch takes an index tuple."""
        fault = self.fault(name, channel, band)
        return fault.value.format(needed=needed_range(name)) if fault else None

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
    snr_db: Noise = None,
) -> RoomParameters:
    """ISO 3382-1 parameters of `(..., channel, time)` impulse responses. They pass gradients.

    With E(t) the energy from t seconds after the direct sound on, in each IEC 61260-1 band:

    - `edt`, `t10`, `t20`, `t30`: -60 dB over the slope of 10 log10 E(t) / E(0) from 0 to -10 dB,
      and from -5 dB to -15, -25 and -35 dB. `t30_r2` and the like are each fit's r².
    - `c50`, `c80`: 10 log10((E(0) - E(t)) / E(t)). `d50`: 1 - E(50 ms) / E(0).
    - `ts`: the centre of gravity of the energy. `drr`: the first 2.5 ms over the rest, in dB.
    - `tt`: when 99 % of the energy has arrived. `edtt`: the decay time fitted up to then.
    - `iacc_early`, `iacc_late`: of a two-channel response, before and after 80 ms.
    - `sti`: broadband, the speech transmission index of IEC 60268-16, and in each band its
      modulation transfer index. `snr_db` adds noise, as for `speech_transmission_index`.
    - `decay_range`: how far the curve has fallen where it meets the noise.

    A time is given only where the decay is straight, stands above whatever follows it, and agrees
    with the neighbouring bands. A fade, a window or a cut ends the decay as noise does.

    `smoothing="median"` fits the decay times to a moving median of `median_window` seconds,
    `hilbert` takes the energy from the analytic signal, `time_reversed` runs the band filters
    backwards to resolve shorter decays, and `edt_start_db=-1` fits EDT from -1 to -11 dB.
    `rough` also gives the times that fail that rule, and down to a bandwidth × time of 8, not 16.

    Example:
        >>> decay = torch.randn(1, 16_000) * 10 ** (-6 * torch.arange(16_000) / 16_000)
        >>> found = analyze_response(decay, 16_000)
        >>> round(found.values["t30"][0, found.bands_hz.index(2000)].item(), 1)  # seconds
        0.5
    """
    response = envelope.checked_response(response, 2)
    check_settings(bands, smoothing, median_window, edt_start_db)
    bank = Filterbank(rate, band_centres(rate, FRACTIONS[bands]), FRACTIONS[bands], time_reversed)

    onset, end = envelope.find_extent(response, rate)
    samples = bank.lead + max(response.shape[-1], round(2 * envelope.EARLY * rate))
    energies = envelope.band_envelopes(cut(response, onset - bank.lead, samples), bank, hilbert)
    strongest = energies.steps[..., -1:, :].amax(-1, keepdim=True).clamp(min=1e-3)
    energy = energies.steps + ROUNDING_FLOOR * strongest
    span = find_span(energy, ((end - onset) // bank.size).clamp(min=1)[..., None], bank)
    heard = cut(energy, span.begin, energy.shape[-1]), (span.end - span.begin).clamp(min=1)
    floor = decay.lundeby(*heard, round(0.03 / bank.step), span.faded)
    floor = floor._replace(crossing=floor.crossing + span.begin)
    remaining = decay.schroeder(energy, floor)
    total = remaining[..., 0] + energies.before
    integrated = decibels(remaining / total[..., None])
    decay_range = decibels(total / floor.hidden_energy)
    transition = decay.falls_to(integrated, -20, floor.crossing)

    def fitted(level: Tensor) -> DecayCurves:
        fits = decay.fit_decays(level, floor.crossing, transition, edt_start_db, span.begin)
        return DecayCurves(bank.step, level, energy, floor.energy, floor.crossing, fits)

    # After a pre-delay, the times are those of the reverberation alone.
    top = decay.value_at(integrated, span.begin) * (span.begin > 0)
    curves = judged = fitted(integrated - top[..., None])
    fit_range = decay_range + top
    if smoothing == "median":
        smooth = decay.moving_median(energy, max(round(median_window / bank.step), 1))
        peak = smooth.amax(-1)
        curves = fitted(decibels(smooth / peak[..., None]))
        fit_range = decibels(peak / floor.energy).minimum(fit_range)
    times = decay_times(curves.fits, bank, fit_range, rough)
    # A moving median is ragged even where the decay is straight, so the integral is judged.
    times = times if rough else believed(times, judged, span, fit_range, bank)
    without_noise = -torch.cat([total[..., None], remaining[..., 1:]], -1).diff()
    usable = floor.found & (decay_range >= needed_range("sti"))
    measured = {
        **times,
        **energy_ratios(remaining, total, energies, floor, bank.step),
        "tt": (decay.crossing_time(integrated, transition, -20) * bank.step, []),
        **envelope.interaural_correlation(response, onset, floor.crossing, bank, decay_range),
        "sti": transmission_indices(without_noise, bank, snr_db, usable),
    }
    found = RoomParameters(list(bank.centres), {}, {}, {}, curves)
    return with_measured(found, measured, decay_range, (end == 0)[..., None], floor)


def with_measured(
    found: RoomParameters, measured: Measured, range_db: Tensor, silent: Tensor, floor: NoiseFloor
) -> RoomParameters:
    """A copy with these values, their range and the r² of each fit, or with their first faults."""
    common = [(Fault.SILENT, silent), (Fault.NO_DECAY, ~floor.found)]
    for name, (value, conditions) in (measured | {"decay_range": (range_db, [])}).items():
        shallow = (Fault.RANGE, range_db < needed_range(name))
        found = found.with_values(name, value, first_fault(value, [*common, shallow, *conditions]))
    for name, line in found._curves.fits.items():
        found = found.with_values(f"{name}_r2", line.r2, found._faults[name])
    return found


def check_settings(bands: str, curve: str, window: float, start_db: float) -> None:
    for holds, cause, allowed in (
        (bands in FRACTIONS, f"unknown bands {bands!r}", "octave or third"),
        (curve in get_args(Smoothing), f"unknown smoothing {curve!r}", "schroeder or median"),
        (0 < window <= 2, f"the median's window is {window:g} s", "one above 0 and up to 2 s"),
        (-5 <= start_db <= 0, f"EDT cannot start at {start_db:g} dB", "0 to -5 dB"),
    ):
        if not holds:
            raise bad_setting(cause, f"use {allowed}")


def energy_ratios(
    remaining: Tensor, total: Tensor, energies: Envelope, floor: NoiseFloor, step: float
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
    reverberant = total + energies.without_direct
    # A difference of two energies cannot resolve less than this.
    unresolved = reverberant < (1e-4 * total).maximum(2 * floor.hidden_energy)
    drr = decibels(energies.direct) - decibels(reverberant)
    return {
        "c50": clarity(0.05),
        "c80": clarity(0.08),
        "d50": (1 - after(0.05) / total, []),
        "ts": (centre, []),
        "drr": (drr, [(Fault.NO_LATE_SOUND, unresolved)]),
    }


class Burst(NamedTuple):
    """Noise is steady from sample `start`, is switched off at `end`, and decays up to `stop`."""

    start: int
    end: int
    stop: int


def analyze_interrupted(
    audio: Tensor, rate: int, bursts: Sequence[Burst], **settings: Any
) -> RoomParameters:
    """Of `(channel, time)` audio, with the `settings` of `analyze_response`.

    The mean level of the decays is the curve that Schroeder's integral gives for a response, so
    it is fitted as it is. Noise has no direct sound, and so gives no clarity or early decay.
    """
    # The template checks the settings, and has every key.
    found = analyze_response(audio[:, bursts[0].end :][:, : rate // 5], rate, **settings)
    for name in found.values:
        found = found.withheld(name, Fault.STEADY_SOURCE)
    fraction, hilbert = FRACTIONS[settings.get("bands", "octave")], settings.get("hilbert", False)
    bank = Filterbank(rate, found.bands_hz, fraction, settings.get("time_reversed", False))
    before = min(min(each.end - each.start for each in bursts) - bank.lead, rate) // bank.size
    after = min(each.stop - each.end for each in bursts) // bank.size
    audio, ahead = audio / peak_scale(audio), before * bank.size + bank.lead
    pieces = (audio[:, each.end - ahead : each.end + after * bank.size] for each in bursts)
    energy = torch.stack([envelope.band_envelopes(x, bank, hilbert).steps for x in pieces]).mean(0)
    steady = energy[..., before // 4 : before].mean(-1).clamp(min=1e-20)
    energy = energy[..., before:] + ROUNDING_FLOOR * steady[..., -1:, None]

    floor = decay.lundeby(energy, torch.tensor(after, device=audio.device), round(0.03 / bank.step))
    reach = round(settings.get("median_window", SMOOTHING_SECONDS) / bank.step / 2)
    noise = floor.energy[..., None]
    level = decibels((moving_mean(energy, reach) - noise).maximum(noise / 10) / steady[..., None])
    range_db = decibels(steady / floor.energy)
    fits = decay.fit_decays(level, floor.crossing, floor.crossing, 0, 0)
    fits = {name: fits[name] for name in DEPTHS_DB}
    times = decay_times(fits, bank, range_db, rough=False)
    for name, (seconds, conditions) in times.items():
        # A decay of noise has one free value per 1 / bandwidth.
        free_values = len(bursts) * bank.widths(range_db) * seconds * DEPTHS_DB[name] / 60
        scatter = (12 / free_values).sqrt() / (DEPTHS_DB[name] * decay.NEPERS_PER_DB)
        conditions.append((Fault.SCATTER, scatter > MOST_SCATTER))
    curves = DecayCurves(bank.step, level, energy, floor.energy, floor.crossing, fits)
    silent = ~audio.any(-1, keepdim=True)
    return with_measured(replace(found, _curves=curves), times, range_db, silent, floor)
