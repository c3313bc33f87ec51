"""Every measure of one recording, each as a number or as NaN with its reason."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.signal.windows import tukey
from torch import Tensor

from ddsp_dereverb.acoustics.parameters import analyze_response
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.errors import InputError, Message, MissingExtraError, bad_setting, require
from ddsp_dereverb.metrics import colouring, pesq_score, predicted_opinion, srmr, stoi_score
from ddsp_dereverb.metrics.intrusive import find_delay, si_sdr
from ddsp_dereverb.metrics.perceptual import SILENT, check_length, check_pair, check_row

HEARING_RATE = 48_000
REFERENCE_PRESSURE = 20e-6  # pascals
SHORTEST = 0.25  # seconds: roughness is taken over frames of 0.2 s
FADE = 0.01  # seconds
AUDIBLE = 0.05  # sones; sharpness divides by loudness, so quieter moments are left out
TOO_LOUD = Message("beyond_hearing", "the models end at 120 dB SPL", "lower `full_scale_spl`")

Measure = Callable[[], float | Tensor]
RMS_WINDOW = 0.05  # seconds
LOWEST_PITCH = 20.0  # hertz
UNDEFINED = Message("undefined", "the measure is undefined for this audio")


def loudest_stretch(audio: Tensor, rate: int, seconds: float) -> slice:
    """The `seconds` with the most energy, to the nearest 0.1 s."""
    size, block = round(seconds * rate), max(rate // 10, 1)
    if len(audio) <= size + block:
        return slice(0, size)
    energy = audio.unfold(0, block, block).norm(dim=-1).square()
    start = int(energy.unfold(0, max(size // block, 1), 1).sum(-1).argmax()) * block
    return slice(start, start + size)


class Hearing:
    """One channel by MoSQITo, in a free field where an RMS of 1 gives `full_scale_spl` dB SPL."""

    def __init__(self, audio: Tensor, rate: int, full_scale_spl: float = 94.0) -> None:
        self.audio, self.rate, self.full_scale_spl = audio, rate, full_scale_spl

    @cached_property
    def pascals(self) -> np.ndarray:
        check_row(self.audio, self.rate, SHORTEST)
        audio = resample(self.audio.detach().cpu().double(), self.rate, HEARING_RATE).numpy()
        # Without a fade the models would hear a click where the excerpt is cut.
        audio = audio * tukey(len(audio), 2 * FADE * HEARING_RATE / len(audio))
        pascals = audio * REFERENCE_PRESSURE * 10 ** (self.full_scale_spl / 20)
        if np.sqrt(np.mean(pascals**2)) > REFERENCE_PRESSURE * 1e6:
            raise InputError(TOO_LOUD)
        return pascals

    @cached_property
    def loudness_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Total and specific loudness every 2 ms."""
        metrics, pascals = require("mosqito.sq_metrics", "scores"), self.pascals
        try:
            return metrics.loudness_zwtv(pascals, HEARING_RATE)[:2]
        except ValueError as error:
            raise InputError(TOO_LOUD) from error

    def loudness(self) -> float:
        """The mean of Zwicker's time-varying loudness (ISO 532-1), in sones."""
        return float(self.loudness_pattern[0].mean())

    def sharpness(self) -> float:
        """The mean sharpness (DIN 45692) in acums, with each moment weighted by its loudness."""
        total, specific = self.loudness_pattern
        heard = total > AUDIBLE
        if heard.sum() < 2:
            cause = "the audio is inaudible at this level"
            raise InputError("inaudible", cause, "raise `full_scale_spl`")
        metrics = require("mosqito.sq_metrics", "scores")
        acums = metrics.sharpness_din_from_loudness(total[heard], specific[:, heard])
        return float(np.average(acums, weights=total[heard]))

    def roughness(self) -> float:
        """The mean roughness (Daniel and Weber, 1997), in aspers."""
        metrics = require("mosqito.sq_metrics", "scores")
        # Frames of digital silence make MoSQITo divide by zero on its way to a roughness of 0.
        with np.errstate(all="ignore"):
            return float(np.mean(metrics.roughness_dw(self.pascals, HEARING_RATE, overlap=0)[0]))


class Clip(NamedTuple):
    audio: Tensor  # (channel, time)
    rate: int

    def row(self, channel: int) -> Tensor:
        """That channel, or the only one."""
        if 1 < (count := len(self.audio)) <= channel:
            raise bad_setting(f"there is no channel {channel + 1}", f"choose one from 1 to {count}")
        return self.audio[channel if count > 1 else 0]


@dataclass(frozen=True)
class Listening:
    """What the single-channel measures hear."""

    channel: int = 0
    full_scale_spl: float = 94.0  # the level in dB SPL of an RMS of 1
    excerpt: float = 3.0  # seconds given to the slow psychoacoustic models; 0 leaves them out
    opinion: bool = False  # whether to run the network that predicts listeners' opinion
    device: str = "cpu"  # for that network and SRMR, which are the costly measures in torch


@dataclass
class Scores:
    values: dict[str, float] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    def take(self, **measures: Measure) -> Self:
        for name, measure in measures.items():
            try:
                self.values[name] = float(measure())
                if not math.isfinite(self.values[name]):
                    raise InputError(UNDEFINED)
            except (InputError, MissingExtraError) as error:
                self.values[name], self.reasons[name] = math.nan, error.message
        return self


def full_scale_db(amplitude: Tensor, if_zero: str = SILENT.cause) -> float:
    if amplitude == 0:
        raise InputError("silent", if_zero)
    return 20 * math.log10(float(amplitude))


def windowed_rms(audio: Tensor, rate: int) -> Tensor:
    """The RMS of `(channel, time)` in each whole 50 ms window."""
    check_length(audio, rate, RMS_WINDOW)
    size = round(RMS_WINDOW * rate)
    norms = torch.linalg.vector_norm(audio.unfold(-1, size, size), dim=(0, 2), dtype=torch.float64)
    return norms / math.sqrt(size * len(audio))


def power_attenuation(before: Tensor, after: Tensor) -> float:
    """LPA = 10 log10(var(after) / var(before)) in dB, Ciba's equation 20, over all channels."""
    first, second = (audio.var(-1, correction=0).mean().sqrt() for audio in (before, after))
    return full_scale_db(second) - full_scale_db(first, "the original is silent")


def dominant_pitch(audio: Tensor, rate: int) -> float:
    """The frequency in hertz of the highest peak, from 20 Hz up, of the mean 0.25 s spectrum."""
    check_row(audio, rate, 1 / LOWEST_PITCH)
    size = min(rate // 4, len(audio))
    window = torch.hann_window(size, dtype=torch.float64, device=audio.device)
    spectrum = window.new_zeros(size // 2 + 1)
    for frames in audio.unfold(-1, size, size // 2).split(256):
        centred = frames - frames.mean(-1, keepdim=True)
        spectrum += power(torch.fft.rfft(centred * window)).sum(0)
    first = math.ceil(LOWEST_PITCH * size / rate)
    peak = first + int(spectrum[first:-1].argmax())
    # The peak of a parabola through three log levels lies between the bins.
    left, middle, right = spectrum[peak - 1 : peak + 2].clamp(min=1e-300).log().tolist()
    offset = (right - left) / (2 * max(2 * middle - left - right, 1e-9))
    return (peak + min(max(offset, -0.5), 0.5)) * rate / size


def score_clip(
    clip: Clip, reference: Clip | None, before: Clip | None, listening: Listening
) -> tuple[Scores, Scores]:
    """The scores of `clip`, and those of the original `before` that it was made from, if any."""
    row, rate = clip.row(listening.channel), clip.rate
    stretch = loudest_stretch(row, rate, listening.excerpt)
    scores = measure_clip(clip, Clip(row[stretch], rate), reference, listening)
    if before is None:
        return scores, Scores()
    original = resample(before.row(listening.channel), before.rate, rate)
    delay = int(find_delay(row, original, rate))
    same_stretch = original[max(stretch.start + delay, 0) : max(stretch.stop + delay, 0)]
    scores.take(
        lpa=lambda: power_attenuation(*overlap(resample(*before, rate), clip.audio, -delay)),
        recolouring=lambda: comparisons(original, rate, row, rate)["colouring"](),
    )
    return scores, measure_clip(before, Clip(same_stretch, rate), reference, listening)


def measure_clip(clip: Clip, excerpt: Clip, reference: Clip | None, listening: Listening) -> Scores:
    """The first of its scores are the waveform statistics of Ciba's table 1."""
    audio, rate = clip
    row = clip.row(listening.channel)
    windows = cache(lambda: windowed_rms(audio, rate))
    scores = Scores().take(
        min_sample=audio.amin,
        max_sample=audio.amax,
        peak=lambda: full_scale_db(audio.amax().maximum(-audio.amin())),
        dc_offset=lambda: full_scale_db(audio.mean(-1).abs().amax(), "there is no offset"),
        rms=lambda: full_scale_db(audio.norm(dtype=torch.float64) / audio.numel() ** 0.5),
        min_rms=lambda: full_scale_db(windows().amin(), "a window is digitally silent"),
        max_rms=lambda: full_scale_db(windows().amax()),
        pitch=lambda: dominant_pitch(row, rate),
        srmr=lambda: srmr(row.to(listening.device), rate),
    )
    if listening.opinion:
        scores.take(mos=lambda: predicted_opinion(row.to(listening.device), rate))
    if listening.excerpt:
        heard = Hearing(*excerpt, listening.full_scale_spl)
        scores.take(loudness=heard.loudness, sharpness=heard.sharpness, roughness=heard.roughness)
    if reference is not None:
        scores.take(**comparisons(reference.row(listening.channel), reference.rate, row, rate))
    return scores


def comparisons(dry: Tensor, dry_rate: int, row: Tensor, row_rate: int) -> dict[str, Measure]:
    """The measures that need a reference, over the band and the time that both signals cover."""
    rate = min(dry_rate, row_rate)
    dry, row = resample(dry, dry_rate, rate), resample(row, row_rate, rate)
    dry, row = overlap(dry, row, int(find_delay(dry, row, rate)))

    def checked(shortest: float) -> tuple[Tensor, Tensor]:
        check_pair(dry, row, rate, shortest)
        return dry[None], row[None]

    return {
        "si_sdr": lambda: si_sdr(*checked(0.05)),
        "colouring": lambda: colouring(*checked(0.25), rate),
        "stoi": lambda: stoi_score(dry, row, rate),
        "estoi": lambda: stoi_score(dry, row, rate, extended=True),
        "pesq": lambda: pesq_score(dry, row, rate),
    }


def overlap(first: Tensor, second: Tensor, delay: int) -> tuple[Tensor, Tensor]:
    """What two signals share, when the second lags by `delay` samples."""
    first, second = first[..., max(-delay, 0) :], second[..., max(delay, 0) :]
    length = min(first.shape[-1], second.shape[-1])
    return first[..., :length], second[..., :length]


def score_response(response: Clip, channel: int) -> Scores:
    """Broadband `t60`, from the longest of T30, T20 and T10 that it supports; `d50`; `drr`."""
    parameters = analyze_response(response.row(channel)[None], response.rate)

    def first_of(*names: str) -> Tensor:
        for name in names:
            if parameters.broadband[name].isfinite():
                return parameters.broadband[name].detach()
        raise InputError("unmeasurable", str(parameters.reason(names[-1], 0, None)))

    sources = {"t60": ("t30", "t20", "t10"), "d50": ("d50",), "drr": ("drr",)}
    return Scores().take(**{key: partial(first_of, *sources[key]) for key in sources})
