"""PESQ and STOI of aligned one-dimensional signals. What cannot be scored raises `InputError`."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ddsp_dereverb.acoustics.envelope import unit_peak
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import InputError, Message, require

# The PESQ code overruns its table of 50 utterances on long speech.
PESQ_SECONDS = 10
# pystoi holds every 384 ms segment of its input at once.
STOI_SECONDS = 60
STOI_RATE = 10_000


def check_pair(reference: Tensor, estimate: Tensor, rate: int, shortest: float) -> None:
    if reference.ndim != 1 or reference.shape != estimate.shape:
        cause = "the signals differ in shape or have channels"
        raise InputError(Message("bad_shape", cause, "give two aligned rows"))
    if len(reference) < shortest * rate:
        cause = "the audio is too short"
        raise InputError(Message("too_short", cause, f"give at least {shortest:g} s of speech"))
    for name, audio in (("reference", reference), ("audio", estimate)):
        if not audio.isfinite().all():
            cause = f"the {name} holds NaN or infinite samples"
            raise InputError(Message("not_finite", cause, "repair it first"))
        if not audio.any():
            cause = f"the {name} is silent"
            raise InputError(Message("silent", cause, "give a recording of speech"))


def active_pieces(
    reference: Tensor, estimate: Tensor, rate: int, new_rate: int, seconds: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Equal pieces of at most `seconds`, but for those in which the reference only pauses."""
    count = math.ceil(len(reference) / (seconds * rate))
    wanted, found = (unit_peak(x.detach().cpu()).tensor_split(count) for x in (reference, estimate))
    powers = [float(piece.float().square().mean()) for piece in wanted]
    for first, second, level in zip(wanted, found, powers, strict=True):
        if level > 1e-4 * max(powers):
            first, second = (resample(x.double(), rate, new_rate) for x in (first, second))
            yield first.numpy(), second.numpy()


def pesq_score(reference: Tensor, estimate: Tensor, rate: int) -> float:
    """MOS-LQO by ITU-T P.862.2 (wide band), or by P.862.1 (narrow band) at rates under 16 kHz.

    Audio over 10 s gets the mean of its pieces.

    Both signals are `(time,)` and aligned. The scale runs from about 1, bad, to 4.6.

    Example:
        >>> import random
        >>> from ddsp_dereverb.simulation.sounds import synthetic_voice
        >>> voice = synthetic_voice(2.0, 16_000, random.Random(0))
        >>> round(pesq_score(voice, voice, 16_000), 1)
        4.6
    """
    pesq = require("pesq", "scores")
    check_pair(reference, estimate, rate, 0.25)
    new_rate, mode = (16_000, "wb") if rate >= 16_000 else (8000, "nb")
    scores = []
    for wanted, found in active_pieces(reference, estimate, rate, new_rate, PESQ_SECONDS):
        try:
            scores.append(pesq.pesq(new_rate, wanted, found, mode))
        except (pesq.NoUtterancesError, pesq.BufferTooShortError):
            continue
        except (pesq.PesqError, ValueError) as error:
            cause = "the audio is silent where the reference speaks"
            remedy = "check that the two belong together"
            raise InputError(Message("silent", cause, remedy)) from error
    if not scores:
        cause = "PESQ found no speech in the reference"
        raise InputError(Message("no_speech", cause, "give a recording of speech"))
    return float(np.mean(scores))


def stoi_score(reference: Tensor, estimate: Tensor, rate: int, extended: bool = False) -> float:
    """Short-time objective intelligibility (Taal et al., 2011), or its extended form, up to 1.

    Audio over 60 s gets the mean of its pieces.

    It is the mean correlation of third-octave envelopes over 384 ms. Both signals are `(time,)` and
    aligned.

    Example:
        >>> import random
        >>> from ddsp_dereverb.simulation.sounds import synthetic_voice
        >>> voice = synthetic_voice(2.0, 16_000, random.Random(0))
        >>> round(stoi_score(voice, 0.5 * voice, 16_000), 2)
        1.0
    """
    pystoi = require("pystoi", "scores")
    check_pair(reference, estimate, rate, 0.4)
    scores = []
    for wanted, found in active_pieces(reference, estimate, rate, STOI_RATE, STOI_SECONDS):
        # ESTOI draws from NumPy's global generator: fix the draws, and leave the caller's state.
        state = np.random.get_state()
        np.random.seed(0)
        with warnings.catch_warnings(action="ignore"):
            score = pystoi.stoi(wanted, found, STOI_RATE, extended)
        np.random.set_state(state)
        # This value is pystoi's way of saying that it found too little speech.
        if score != 1e-5:
            scores.append(score)
    if not scores:
        cause = "the reference holds under 0.4 s of speech"
        raise InputError(Message("too_short", cause, "give a longer one"))
    return float(np.mean(scores))
