"""Reverberation times by the interrupted noise method of ISO 3382-2."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.acoustics import decay, envelope
from ddsp_dereverb.acoustics.decay import DecayCurves, decibels
from ddsp_dereverb.acoustics.envelope import Filterbank
from ddsp_dereverb.acoustics.faults import Fault
from ddsp_dereverb.acoustics.parameters import (
    FRACTIONS,
    ROUNDING_FLOOR,
    RoomParameters,
    analyze_response,
    with_measured,
)
from ddsp_dereverb.acoustics.trust import decay_times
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
