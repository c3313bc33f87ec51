"""What listeners would think of speech, as Distill-MOS (Stahl and Gamper) predicts it."""

import functools
import importlib.util
import io
import math
from contextlib import redirect_stdout
from typing import Any

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.envelope import unit_peak
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import InputError, Message, require

RATE = 16_000
WINDOW_SECONDS = 7.68
# The model slides its window by a second and holds all at once, which suits only short clips.
WHOLE_SECONDS = 20
SHORTEST_SECONDS = 1.0


def is_installed() -> bool:
    return importlib.util.find_spec("distillmos") is not None


@functools.cache
def listener(device: torch.device) -> Any:
    distillmos = require("distillmos", "opinion")
    with redirect_stdout(io.StringIO()), torch.random.fork_rng(devices=[]):
        return distillmos.ConvTransformerSQAModel().eval().to(device)


@torch.no_grad()
def predicted_opinion(audio: Tensor, rate: int) -> float:
    """The mean opinion score of one-dimensional speech, from 1 (bad) to 5. It needs no reference.

    Audio over 20 s gets the mean of windows of 7.68 s that cover it, but for those that only pause.

    Example:
        >>> predicted_opinion(torch.randn(16_000), 16_000) < 3  # noise is poor speech
        True
    """
    model = listener(audio.device)
    if audio.ndim != 1 or len(audio) < SHORTEST_SECONDS * rate:
        cause = "the audio is too short or has channels"
        raise InputError(Message("too_short", cause, "give one row of at least 1 s"))
    if not audio.any() or not audio.isfinite().all():
        cause = "the audio is silent or not finite"
        raise InputError(Message("silent", cause, "give a recording of speech"))
    audio = unit_peak(audio).float()
    pieces = [audio]
    if len(audio) > WHOLE_SECONDS * rate:
        size = int(WINDOW_SECONDS * rate)
        count = math.ceil(len(audio) / size)
        starts = (index * (len(audio) - size) // (count - 1) for index in range(count))
        pieces = [audio[start : start + size] for start in starts]
    levels = [float(piece.square().mean()) for piece in pieces]
    scores = [
        float(model(resample(unit_peak(piece), rate, RATE)[None]))
        for piece, level in zip(pieces, levels, strict=True)
        if level > 1e-4 * max(levels)
    ]
    return sum(scores) / len(scores)
