"""Reverberation times by the interrupted noise method of ISO 3382-2."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.acoustics import parameters
from ddsp_dereverb.acoustics.decay import DecayCurves, decibels, lundeby
from ddsp_dereverb.acoustics.envelope import Filterbank, band_envelopes, step_size
from ddsp_dereverb.acoustics.faults import Fault, first_fault
from ddsp_dereverb.acoustics.parameters import ROUNDING_FLOOR, RoomParameters
from ddsp_dereverb.dsp.curves import moving_mean
from ddsp_dereverb.dsp.levels import peak_scale

SMOOTHING_SECONDS = 0.01
# The standard deviation, as a share of the value, beyond which a decay time is left out.
MOST_SCATTER = 0.15
DEPTHS_DB = {"t10": 10, "t20": 20, "t30": 30}


class Burst(NamedTuple):
    """Noise is steady from sample `start`, is switched off at `end`, and decays up to `stop`."""

    start: int
    end: int
    stop: int


def scatter(seconds: Tensor, widths_hz: Tensor, depth_db: float, bursts: int) -> Tensor:
    """Of a slope through a decay of noise, which has one free value per 1 / bandwidth."""
    values = bursts * widths_hz * seconds * depth_db / 60
    return (12 / values).sqrt() / (depth_db * math.log(10) / 10)


def analyze_interrupted(
    audio: Tensor, rate: int, bursts: Sequence[Burst], **settings: Any
) -> RoomParameters:
    """Of `(channel, time)` audio, with the `settings` of `analyze_response`.

    The mean level of the decays is the curve that Schroeder's integral gives for a response, so
    it is fitted as it is. Noise has no direct sound, and so gives no clarity or early decay.
    """
    # The template checks the settings, and has every key.
    found = parameters.analyze_response(audio[:, bursts[0].end :][:, : rate // 5], rate, **settings)
    fraction = parameters.FRACTIONS[settings.get("bands", "octave")]
    bank = Filterbank(rate, found.bands_hz, fraction, settings.get("time_reversed", False))
    size = step_size(rate)
    step = size / rate
    before = min(min(each.end - each.start for each in bursts) - bank.lead, rate) // size
    after = min(each.stop - each.end for each in bursts) // size
    audio = audio / peak_scale(audio)
    pieces = (
        audio[:, end - before * size - bank.lead : end + after * size] for _, end, _ in bursts
    )
    hilbert = settings.get("hilbert", False)
    energy = torch.stack([band_envelopes(each, bank, hilbert).steps for each in pieces]).mean(0)
    steady = energy[..., before // 4 : before].mean(-1).clamp(min=1e-20)
    energy = energy[..., before:] + ROUNDING_FLOOR * steady[..., -1:, None]

    floor = lundeby(energy, torch.tensor(after, device=audio.device), round(0.03 / step))
    reach = round(settings.get("median_window", SMOOTHING_SECONDS) / step / 2)
    noise = floor.energy[..., None]
    level = decibels((moving_mean(energy, reach) - noise).maximum(noise / 10) / steady[..., None])
    span = decibels(steady / floor.energy)
    fits = parameters.fit_decays(level, floor.crossing, floor.crossing, 0, 0)
    fits = {name: fits[name] for name in DEPTHS_DB}

    for name in found.values:
        found = found.withheld(name, Fault.STEADY_SOURCE)
    common = [(Fault.SILENT, ~audio.any(-1, keepdim=True)), (Fault.NO_DECAY, ~floor.found)]
    times = parameters.decay_times(fits, step, bank, span)
    for name, (seconds, conditions) in times.items():
        random = scatter(seconds, bank.widths(span), DEPTHS_DB[name], len(bursts)) > MOST_SCATTER
        faults = first_fault(seconds, [*common, *conditions, (Fault.SCATTER, random)])
        found = found.with_values(name, seconds, faults)
        found = found.with_values(f"{name}_r2", fits[name].r2, faults)
    found = found.with_values("decay_range", span, first_fault(span, common))
    curves = DecayCurves(step, level, energy, floor.energy, floor.crossing, fits)
    return replace(found, _curves=curves)
