"""The level of a finished file: a target loudness, or room for the peaks."""

import math
from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from ddsp_dereverb.batches.meters import LoudnessMeter
from ddsp_dereverb.batches.take import Take
from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.formats import FLOAT_BITS
from ddsp_dereverb.io.reader import peak

CEILING = 0.999
# Lossy codecs overshoot, and so do the peaks between samples, so they get 1 dB of room.
_SAFE_CEILING = 0.89
_LIMITER_SECONDS, _MOST_LIMITING_DB = 0.01, 12.0
_LOUDNESS_TOLERANCE, _LOUDNESS_PASSES = 0.1, 5

Sound = Callable[[], Iterator[np.ndarray]]


class Sum(NamedTuple):
    """`sound` gives its pieces as often as it is asked. None of them peaks above `bound`."""

    sound: Sound
    bound: float = math.inf

    def peak(self) -> float:
        return max(map(peak, self.sound()))


def weighted(take: Take, original: float, processed: float | np.ndarray) -> Sum:
    """Of the input and the model's output."""

    def sound() -> Iterator[np.ndarray]:
        wet = (processed * piece for piece in take.processed())
        return map(np.add, wet, (original * piece for piece in take.chosen())) if original else wet

    peaks = abs(original) * take.before.peaks + np.abs(processed) * take.after.peaks
    return Sum(sound, float(peaks.max()))


def fit_input(take: Take) -> float:
    """The gain at which the input itself fits the output. Float and lossy input can be too loud."""
    return 1.0 if take.target.subtype in FLOAT_BITS else 1 / max(take.before.peak, 1)


def unclipped(take: Take, mixed: Sum) -> tuple[Iterator[np.ndarray], float]:
    """Lowered as far as its peaks need, and the gain that took."""
    ceiling = _ceiling(take, _SAFE_CEILING if take.is_lossy else CEILING)
    lowering = ceiling / max(mixed.peak(), ceiling) if mixed.bound > ceiling else 1.0
    warn_of_lowering(take, lowering, least_db=1.0)
    return (lowering * piece for piece in mixed.sound()), lowering


def warn_of_lowering(take: Take, lowering: float, least_db: float) -> None:
    if (decibels := -20 * math.log10(lowering)) > least_db:
        cause = f"lowered by {decibels:.{1 if decibels >= 0.1 else 2}f} dB so as not to clip"
        to_fit = Message("lowered_to_fit", cause, '`subtype="FLOAT"` keeps the level')
        take.warn(Message("lowered", cause) if take.is_lossy else to_fit)


def _ceiling(take: Take, usual: float) -> float:
    return math.inf if take.target.subtype in FLOAT_BITS and not take.is_lossy else usual


def at_loudness(take: Take, mixed: Sum) -> tuple[Iterator[np.ndarray], float] | None:
    """At the loudness that was asked for and with the gain that took, if that can be done."""
    target, ceiling, rate = take.options.loudness, _ceiling(take, _SAFE_CEILING), take.target.rate
    if target is None:
        return None
    sound, largest = mixed.sound, mixed.peak()

    def at(gain: float) -> Iterator[np.ndarray]:
        scaled = (gain * piece for piece in sound())
        return limited(scaled, ceiling, rate) if gain * largest > ceiling else scaled

    def loudness(pieces: Iterator[np.ndarray]) -> float:
        meter = LoudnessMeter(rate, take.channels, take.layout.mask)
        for piece in pieces:
            meter.add(piece)
        return meter.lufs

    # Measured at full scale first, since the meter's gate at -70 LUFS would hide a faint take.
    gain = 1 / largest if largest else 1.0
    found = loudness(gain * piece for piece in sound())
    if math.isnan(found):
        cause = "is too short or silent to have a loudness, so it keeps its level"
        take.warn(Message("loudness_not_set", cause))
        return None
    highest = ceiling / largest * 10 ** (_MOST_LIMITING_DB / 20)
    slope = 1.0
    for _ in range(_LOUDNESS_PASSES):
        step = min((target - found) / slope, 20 * math.log10(highest / gain))
        gain, before = gain * 10 ** (step / 20), found
        found = loudness(at(gain))
        # Once the limiter works, a decibel of gain gives less than one of loudness.
        slope = min(max((found - before) / step, 0.2), 1.0) if step else slope
        if not abs(found - target) > _LOUDNESS_TOLERANCE or (
            found < target and gain >= 0.999 * highest
        ):
            break
    if (excess := gain * largest / ceiling) > 10 ** (0.1 / 20):
        short = f"; even so it reaches only {found:.1f} LUFS" if found < target - 0.3 else ""
        cause = f"its peaks are limited by up to {20 * math.log10(excess):.1f} dB{short}"
        take.warn(Message("limited", cause))
    return at(gain), gain


def limited(pieces: Iterator[np.ndarray], ceiling: float, rate: int) -> Iterator[np.ndarray]:
    """The same pieces, with all channels eased down around each peak above `ceiling`."""
    from scipy.ndimage import minimum_filter1d, uniform_filter1d

    reach = round(_LIMITER_SECONDS * rate)
    with_room = ((piece, ceiling / np.abs(piece).max(1).clip(min=ceiling)) for piece in pieces)
    past = np.ones(4 * reach)
    for (piece, room), (_, ahead) in pairwise(chain(with_room, [(past, past)])):
        gain = minimum_filter1d(np.concatenate([past, room, ahead[: 4 * reach]]), 4 * reach + 1)
        for _ in range(2):
            gain = uniform_filter1d(gain, 2 * reach + 1)
        yield piece * np.minimum(gain[len(past) :][: len(room)], room)[:, None]
        past = np.concatenate([past, room])[-4 * reach :]
