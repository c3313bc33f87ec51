"""Every measure of one recording, each as a number or as NaN with its reason."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.parameters import analyze_response
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import InputError, Message, MissingExtraError
from ddsp_dereverb.metrics import statistics
from ddsp_dereverb.metrics.intrusive import find_delay, si_sdr
from ddsp_dereverb.metrics.modulation import srmr
from ddsp_dereverb.metrics.opinion import predicted_opinion
from ddsp_dereverb.metrics.perceptual import check_pair, pesq_score, stoi_score
from ddsp_dereverb.metrics.psychoacoustic import Hearing, loudest_stretch
from ddsp_dereverb.metrics.statistics import full_scale_db
from ddsp_dereverb.metrics.timbre import colouring

Measure = Callable[[], float | Tensor]


class Clip(NamedTuple):
    audio: Tensor  # (channel, time)
    rate: int

    def row(self, channel: int) -> Tensor:
        """That channel, or the only one."""
        if len(self.audio) > 1 and channel >= len(self.audio):
            count = len(self.audio)
            cause = f"there is no channel {channel + 1}"
            raise InputError(Message("bad_setting", cause, f"choose one from 1 to {count}"))
        return self.audio[channel if len(self.audio) > 1 else 0]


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

    def take(self, **measures: Measure) -> None:
        for name, measure in measures.items():
            try:
                self.values[name] = float(measure())
                if not math.isfinite(self.values[name]):
                    cause = "the measure is undefined for this audio"
                    raise InputError(Message("undefined", cause))
            except (InputError, MissingExtraError) as error:
                self.values[name], self.reasons[name] = math.nan, error.message


def score_clip(
    clip: Clip, reference: Clip | None, before: Clip | None, listening: Listening
) -> tuple[Scores, Scores | None]:
    """The scores of `clip`, and those of the original `before` that it was made from."""
    row = clip.row(listening.channel)
    stretch = loudest_stretch(row, clip.rate, listening.excerpt)
    scores = measure_clip(clip, row[stretch], reference, listening)
    if before is None:
        return scores, None
    original = resample(before.row(listening.channel), before.rate, clip.rate)
    delay = int(find_delay(row, original, clip.rate))
    same_stretch = original[max(stretch.start + delay, 0) : max(stretch.stop + delay, 0)]

    def attenuation() -> float:
        after, first = overlap(clip.audio, resample(before.audio, before.rate, clip.rate), delay)
        return statistics.power_attenuation(first, after)

    against_original = functools.partial(comparisons, original, clip.rate, row, clip.rate)
    scores.take(lpa=attenuation, recolouring=lambda: against_original()["colouring"]())
    return scores, measure_clip(before, same_stretch, reference, listening, clip.rate)


def measure_clip(
    clip: Clip,
    excerpt: Tensor,
    reference: Clip | None,
    listening: Listening,
    excerpt_rate: int | None = None,
) -> Scores:
    audio, rate = clip
    row = clip.row(listening.channel)
    windows = functools.cache(lambda: statistics.windowed_rms(audio, rate))
    scores = Scores()
    scores.take(
        min_sample=audio.amin,
        max_sample=audio.amax,
        peak=lambda: full_scale_db(audio.amax().maximum(-audio.amin())),
        dc_offset=lambda: full_scale_db(audio.mean(-1).abs().amax(), "there is no offset"),
        rms=lambda: full_scale_db(audio.norm(dtype=torch.float64) / audio.numel() ** 0.5),
        min_rms=lambda: full_scale_db(windows().amin(), "a window is digitally silent"),
        max_rms=lambda: full_scale_db(windows().amax()),
        pitch=lambda: statistics.dominant_pitch(row, rate),
        srmr=lambda: srmr(row.to(listening.device), rate),
    )
    if listening.opinion:
        scores.take(mos=lambda: predicted_opinion(row.to(listening.device), rate))
    if listening.excerpt:
        heard = Hearing(excerpt, excerpt_rate or rate, listening.full_scale_spl)
        scores.take(loudness=heard.loudness, sharpness=heard.sharpness, roughness=heard.roughness)
    if reference is not None:
        scores.take(**comparisons(reference.row(listening.channel), reference.rate, row, rate))
    return scores


def comparisons(dry: Tensor, dry_rate: int, row: Tensor, row_rate: int) -> dict[str, Measure]:
    """The measures that need a reference, over the band and the time that both signals cover."""
    rate = min(dry_rate, row_rate)
    dry, row = resample(dry, dry_rate, rate), resample(row, row_rate, rate)
    dry, row = overlap(dry, row, int(find_delay(dry, row, rate)))

    def distortion() -> Tensor:
        check_pair(dry, row, rate, 0.05)
        return si_sdr(dry, row)

    def colour() -> Tensor:
        check_pair(dry, row, rate, 0.25)
        return colouring(dry[None], row[None], rate)

    return {
        "si_sdr": distortion,
        "colouring": colour,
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

    scores = Scores()
    scores.take(
        t60=lambda: first_of("t30", "t20", "t10"),
        d50=lambda: first_of("d50"),
        drr=lambda: first_of("drr"),
    )
    return scores
