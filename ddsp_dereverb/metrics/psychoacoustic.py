"""Loudness, sharpness and roughness, by MoSQITo."""

from functools import cached_property

import numpy as np
from scipy.signal.windows import tukey
from torch import Tensor

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import InputError, Message, require
from ddsp_dereverb.metrics.perceptual import SILENT, check_length

RATE = 48_000
REFERENCE_PRESSURE = 20e-6  # pascals
SHORTEST = 0.25  # seconds: roughness is taken over frames of 0.2 s
FADE = 0.01  # seconds
AUDIBLE = 0.05  # sones; sharpness divides by loudness, so quieter moments are left out
_TOO_LOUD = Message("beyond_hearing", "the models end at 120 dB SPL", "lower `full_scale_spl`")


def loudest_stretch(audio: Tensor, rate: int, seconds: float) -> slice:
    """The `seconds` with the most energy, to the nearest 0.1 s."""
    size, block = round(seconds * rate), max(rate // 10, 1)
    if len(audio) <= size + block:
        return slice(0, size)
    energy = audio.unfold(0, block, block).norm(dim=-1).square()
    start = int(energy.unfold(0, max(size // block, 1), 1).sum(-1).argmax()) * block
    return slice(start, start + size)


class Hearing:
    """One channel as heard in a free field when an RMS of 1 plays at `full_scale_spl` dB SPL."""

    def __init__(self, audio: Tensor, rate: int, full_scale_spl: float = 94.0) -> None:
        self.audio, self.rate, self.full_scale_spl = audio, rate, full_scale_spl

    @cached_property
    def pascals(self) -> np.ndarray:
        check_length(self.audio, self.rate, SHORTEST)
        if not self.audio.any():
            raise InputError(SILENT)
        audio = resample(self.audio.detach().cpu().double(), self.rate, RATE).numpy()
        # Without a fade the models would hear a click where the excerpt is cut.
        audio = audio * tukey(len(audio), 2 * FADE * RATE / len(audio))
        pascals = audio * REFERENCE_PRESSURE * 10 ** (self.full_scale_spl / 20)
        if np.sqrt(np.mean(pascals**2)) > REFERENCE_PRESSURE * 1e6:
            raise InputError(_TOO_LOUD)
        return pascals

    @cached_property
    def loudness_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Total and specific loudness every 2 ms."""
        metrics, pascals = require("mosqito.sq_metrics", "scores"), self.pascals
        try:
            return metrics.loudness_zwtv(pascals, RATE)[:2]
        except ValueError as error:
            raise InputError(_TOO_LOUD) from error

    def loudness(self) -> float:
        """The mean of Zwicker's time-varying loudness (ISO 532-1), in sones."""
        return float(self.loudness_pattern[0].mean())

    def sharpness(self) -> float:
        """The mean sharpness (DIN 45692) in acums, with each moment weighted by its loudness."""
        total, specific = self.loudness_pattern
        heard = total > AUDIBLE
        if heard.sum() < 2:
            cause = "the audio is inaudible at this level"
            raise InputError(Message("inaudible", cause, "raise `full_scale_spl`"))
        metrics = require("mosqito.sq_metrics", "scores")
        acums = metrics.sharpness_din_from_loudness(total[heard], specific[:, heard])
        return float(np.average(acums, weights=total[heard]))

    def roughness(self) -> float:
        """The mean roughness (Daniel and Weber, 1997), in aspers."""
        metrics = require("mosqito.sq_metrics", "scores")
        # Frames of digital silence make MoSQITo divide by zero on its way to a roughness of 0.
        with np.errstate(all="ignore"):
            return float(np.mean(metrics.roughness_dw(self.pascals, RATE, overlap=0)[0]))
