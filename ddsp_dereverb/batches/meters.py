"""What is measured of a signal that comes in `(time, channel)` pieces."""

import math
from array import array
from collections.abc import Sequence

import numpy as np
import torch

from ddsp_dereverb.dereverb.arrays import FRAME_SECONDS, envelope_products, linked_channels
from ddsp_dereverb.dereverb.mixdown import K_WEIGHTING


class LinkMeter:
    """Which channels are one array. See `dereverb.arrays`."""

    def __init__(self, rate: int, channels: int) -> None:
        self._rate, self._rest = rate, np.empty((0, channels))
        self._products = envelope_products(torch.zeros(channels, 1, dtype=torch.float64), rate)

    def add(self, piece: np.ndarray) -> None:
        if piece.shape[1] > 1:
            joined = np.concatenate([self._rest, piece])
            whole = len(joined) - len(joined) % round(FRAME_SECONDS * self._rate)
            self._rest = joined[whole:]
            if whole:
                self._products += envelope_products(torch.from_numpy(joined[:whole].T), self._rate)

    def links(self, channels: Sequence[int]) -> np.ndarray:
        rows = [*channels, -1]
        return linked_channels(self._products[:, rows][:, :, rows]).numpy()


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
