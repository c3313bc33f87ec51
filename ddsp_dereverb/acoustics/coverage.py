"""How long each band had rung when a recorder stopped, and which values that is too short for."""

from collections.abc import Iterable

import torch

from ddsp_dereverb.acoustics.excitation import Excitation
from ddsp_dereverb.acoustics.faults import Fault, needed_range
from ddsp_dereverb.acoustics.parameters import RoomParameters
from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.errors import Message

THIRDS_HZ = tuple(1000 * 2 ** (index / 3) for index in range(-15, 15))
# A curve that is cut off falls too fast, so the time that it shows understates what it needed.
CUT_MARGIN_DB = 5

# Seconds at each of `THIRDS_HZ`. Empty if nothing is missing.
Rung = tuple[float, ...]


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
