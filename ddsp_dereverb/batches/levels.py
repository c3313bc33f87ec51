"""The level of a finished file: a target loudness, or room for the peaks."""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, pairwise

import numpy as np
from torch import Tensor

from ddsp_dereverb.batches.take import Take
from ddsp_dereverb.dereverb.mixdown import CEILING, K_WEIGHTING, Mixdown, Mixed, lowering
from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.formats import FLOAT_BITS
from ddsp_dereverb.io.reader import PIECE_SAMPLES

# Lossy codecs overshoot, and so get 1 dB of room. Hosts ask for as much above the true peaks, on
# which their meters differ by 0.2 dB. Peaks that were limited overshoot by up to 1.5 dB in Opus.
_SAFE_CEILING, _TRUE_CEILING, _TRUE_LOSSY_CEILING = 0.89, 0.87, 0.74
_LIMITER_SECONDS, _MOST_LIMITING_DB = 0.01, 12.0
_LOUDNESS_TOLERANCE, _LOUDNESS_PASSES = 0.1, 5
# The peaks between samples are looked for at four times the rate, as in ITU-R BS.1770.
_OVERSAMPLING, _SINC_REACH = 4, 24

# It gives its `(time, channel)` pieces as often as it is asked.
Sound = Callable[[], Iterator[np.ndarray]]


class LoudnessMeter:
    """Integrated loudness by ITU-R BS.1770-4. `mask` is a WAV channel mask, or 0.

    It keeps one number per 100 ms. torchaudio's meter needs the whole signal at once.
    """

    _STEP_SECONDS, _STEPS_PER_BLOCK, _OFFSET, _SILENCE = 0.1, 4, -0.691, -70.0
    _LFE, _BACK, _SIDE = 0x8, 0x30, 0x600

    def __init__(self, rate: int, channels: Sequence[int], mask: int = 0) -> None:
        speakers = [1 << bit for bit in range(32) if mask >> bit & 1]
        # The back pair stands at the sides if there is no side pair.
        raised = self._SIDE if mask & self._SIDE else self._BACK
        weights = [0 if each == self._LFE else 1.41 if each & raised else 1 for each in speakers]
        self._weights = np.array([weights[at] if at < len(weights) else 1 for at in channels])
        self._sections, self._state = _k_weighting(rate), np.zeros((2, 2, len(channels)))
        self._step, self._rest = round(self._STEP_SECONDS * rate), np.empty(0)
        self._powers = array("d")

    def add(self, piece: np.ndarray) -> None:
        from scipy.signal import sosfilt  # slow to import, and seldom needed

        # The offset keeps the filter's state out of the slow denormal range in digital silence.
        weighted, self._state = sosfilt(self._sections, piece + 1e-20, 0, self._state)
        power = np.concatenate([self._rest, weighted**2 @ self._weights])
        whole = len(power) - len(power) % self._step
        self._powers.extend(power[:whole].reshape(-1, self._step).mean(1))
        self._rest = power[whole:]

    @property
    def lufs(self) -> float:
        """NaN for less than 0.4 s, and for sound that stays under -70 LUFS."""
        if len(self._powers) < self._STEPS_PER_BLOCK:
            return math.nan
        mean = np.full(self._STEPS_PER_BLOCK, 1 / self._STEPS_PER_BLOCK)
        blocks = np.convolve(self._powers, mean, "valid")
        blocks = blocks[blocks > 10 ** ((self._SILENCE - self._OFFSET) / 10)]
        if not len(blocks):
            return math.nan
        return self._OFFSET + 10 * math.log10(blocks[blocks > blocks.mean() / 10].mean())


def _k_weighting(rate: int) -> np.ndarray:
    """The standard's shelf and high-pass, from the analogue filters that give its 48 kHz values."""

    def section(hertz: float, quality: float, high: float, band: float, low: float) -> np.ndarray:
        k = math.tan(math.pi * hertz / rate)
        terms = np.array([[1, -2, 1], [k / quality, 0, -k / quality], [k * k, 2 * k * k, k * k]])
        above, below = np.array([high, band, low]) @ terms, terms.sum(0)
        return np.concatenate([above, below]) / below[0]

    return np.stack([section(*each) for each in K_WEIGHTING])


def levelled(
    take: Take, mixdown: Mixdown, loudness: float | None
) -> tuple[Iterator[np.ndarray], float]:
    """At that loudness if it can be had, or else unclipped, and the gain that this took."""

    def mixed() -> Iterable[Mixed]:
        return mixdown.mixed(take.pieces(mixdown))

    if take.target.frames * take.target.channels <= PIECE_SAMPLES:
        mixed = list(mixed()).copy  # a clip is mixed once for all passes
    if loudness is not None and (
        reached := at_loudness(take, lambda: _arrays(mixdown.finished(mixed())), loudness)
    ):
        return reached
    gain = 1.0
    if take.is_lossy or take.target.subtype not in FLOAT_BITS:
        gain = float(lowering(mixed(), _SAFE_CEILING if take.is_lossy else CEILING))
    warn_of_lowering(take, gain, least_db=1.0)
    return _arrays(mixdown.finished(mixed(), gain, fit_input(take))), gain


def _arrays(pieces: Iterable[Tensor]) -> Iterator[np.ndarray]:
    return (np.ascontiguousarray(piece[0].numpy().T) for piece in pieces)


def fit_input(take: Take) -> float:
    """The gain at which the input itself fits the output. Float and lossy input can be too loud."""
    return 1.0 if take.target.subtype in FLOAT_BITS else 1 / max(take.peak, 1)


def warn_of_lowering(take: Take, gain: float, least_db: float) -> None:
    if (decibels := -20 * math.log10(gain)) > least_db:
        cause = f"lowered by {decibels:.{1 if decibels >= 0.1 else 2}f} dB so as not to clip"
        to_fit = Message("lowered_to_fit", cause, '`subtype="FLOAT"` keeps the level')
        take.warn(Message("lowered", cause) if take.is_lossy else to_fit)


def at_loudness(
    take: Take, sound: Sound, target: float
) -> tuple[Iterator[np.ndarray], float] | None:
    ceiling, rate = _TRUE_LOSSY_CEILING if take.is_lossy else _TRUE_CEILING, take.target.rate
    largest = max(float(peaks.max()) for _, peaks in with_true_peaks(sound()))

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


def with_true_peaks(pieces: Iterator[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each piece, and the most that any channel reaches from each of its samples to the next."""
    from scipy.signal import oaconvolve

    reach = _SINC_REACH
    lags = np.arange(-reach, reach + 1) + np.arange(1, _OVERSAMPLING)[:, None] / _OVERSAMPLING
    kernels = (np.sinc(lags) * np.cos(lags * np.pi / (2 * reach + 2)) ** 2).astype(np.float32)
    past = None
    for piece, ahead in pairwise(chain(pieces, [None])):
        assert piece is not None
        silence = np.zeros((reach, piece.shape[1]))
        ends = [silence] if ahead is None else [ahead[:reach], silence]
        around = np.concatenate([silence if past is None else past, piece, *ends])
        rows = around[: len(piece) + 2 * reach].T.astype(np.float32, order="C")
        between = oaconvolve(rows[:, None], kernels[None], "valid", axes=-1)
        yield piece, np.maximum(np.abs(between).max((0, 1)), np.abs(piece).max(1))
        past = around[len(piece) : len(piece) + reach]


def limited(pieces: Iterator[np.ndarray], ceiling: float, rate: int) -> Iterator[np.ndarray]:
    """The same pieces, with all channels eased down around each true peak above `ceiling`."""
    from scipy.ndimage import minimum_filter1d, uniform_filter1d

    reach = round(_LIMITER_SECONDS * rate)
    with_room = ((piece, ceiling / x.clip(min=ceiling)) for piece, x in with_true_peaks(pieces))
    past = np.ones(4 * reach)
    for (piece, room), (_, ahead) in pairwise(chain(with_room, [(past, past)])):
        gain = minimum_filter1d(np.concatenate([past, room, ahead[: 4 * reach]]), 4 * reach + 1)
        for _ in range(2):
            gain = uniform_filter1d(gain, 2 * reach + 1)
        yield piece * np.minimum(gain[len(past) :][: len(room)], room)[:, None]
        past = np.concatenate([past, room])[-4 * reach :]
