"""Every measure of one recording, each as a number or as NaN with its reason."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.parameters import analyze_response
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.errors import InputError, Message, MissingExtraError
from ddsp_dereverb.metrics import colouring, pesq_score, predicted_opinion, srmr, stoi_score
from ddsp_dereverb.metrics.intrusive import find_delay, si_sdr
from ddsp_dereverb.metrics.perceptual import SILENT, check_length, check_pair
from ddsp_dereverb.metrics.psychoacoustic import Hearing, loudest_stretch

Measure = Callable[[], float | Tensor]
RMS_WINDOW = 0.05  # seconds
LOWEST_PITCH = 20.0  # hertz
UNDEFINED = Message("undefined", "the measure is undefined for this audio")


class Clip(NamedTuple):
    audio: Tensor  # (channel, time)
    rate: int

    def row(self, channel: int) -> Tensor:
        """That channel, or the only one."""
        if 1 < (count := len(self.audio)) <= channel:
            cause = f"there is no channel {channel + 1}"
            raise InputError(Message("bad_setting", cause, f"choose one from 1 to {count}"))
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
        raise InputError(Message("silent", if_zero))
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
    check_length(audio, rate, 1 / LOWEST_PITCH)
    if audio.amax() == audio.amin():
        raise InputError(SILENT)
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
    windows = functools.cache(lambda: windowed_rms(audio, rate))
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
        raise InputError(Message("unmeasurable", str(parameters.reason(names[-1], 0, None))))

    sources = {"t60": ("t30", "t20", "t10"), "d50": ("d50",), "drr": ("drr",)}
    return Scores().take(**{key: functools.partial(first_of, *sources[key]) for key in sources})
