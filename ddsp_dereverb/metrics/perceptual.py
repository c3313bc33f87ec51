"""How good speech sounds: PESQ and STOI against a reference, SRMR and an opinion without one.

Signals are one-dimensional. What cannot be scored raises `InputError`.
"""

import functools
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.acoustics.envelope import unit_peak
from ddsp_dereverb.dsp.checks import at_least_single, check_finite
from ddsp_dereverb.dsp.convolution import fast_size, resample
from ddsp_dereverb.dsp.stft import bin_frequencies, power, waveform
from ddsp_dereverb.errors import InputError, Message, require

RATE, STOI_RATE = 16_000, 10_000
# The seconds that are scored at once. The PESQ code overruns its table of 50 utterances on long
# speech, and pystoi holds every 384 ms segment of its input at once.
PESQ_SECONDS, STOI_SECONDS, SRMR_SECONDS = 10, 60, 10
# Distill-MOS slides its window by a second and holds all at once, which suits only short clips.
WINDOW_SECONDS, WHOLE_SECONDS = 7.68, 20
# Glasberg and Moore's auditory bandwidth is (f + ERB_CORNER) / EAR_Q.
EAR_Q = 9.26449
ERB_CORNER = 24.7 * EAR_Q
MODULATION_Q = 2
SILENT = Message("silent", "the audio is silent", "give a recording with sound")


def check_length(audio: Tensor, rate: int, shortest: float) -> None:
    if audio.shape[-1] < shortest * rate:
        raise InputError("too_short", "the audio is too short", f"give at least {shortest:g} s")


def check_row(audio: Tensor, rate: int, shortest: float, name: str = "audio") -> None:
    if waveform(audio).ndim != 1:
        cause = f"the {name} is shaped {tuple(audio.shape)}"
        raise InputError("bad_shape", cause, "give one row, such as audio[0]")
    check_length(audio, rate, shortest)
    check_finite(name, audio, "repair it first")
    if audio.amax() == audio.amin():
        raise InputError(SILENT.but(cause=f"the {name} is silent"))


def check_pair(reference: Tensor, estimate: Tensor, rate: int, shortest: float) -> None:
    if reference.shape != estimate.shape:
        raise InputError("bad_shape", "the signals differ in shape", "give two aligned rows")
    check_row(reference, rate, shortest, "reference")
    check_row(estimate, rate, shortest)


def speaking(pieces: Sequence[Tensor]) -> list[int]:
    """The places of those that are more than a pause."""
    powers = [float(piece.float().square().mean()) for piece in pieces]
    return [index for index, each in enumerate(powers) if each > 1e-4 * max(powers)]


def active_pieces(
    reference: Tensor, estimate: Tensor, rate: int, new_rate: int, seconds: float
) -> Iterator[list[np.ndarray]]:
    """Equal pieces of at most `seconds`, but for those in which the reference only pauses."""
    count = math.ceil(len(reference) / (seconds * rate))
    wanted, found = (unit_peak(x.detach().cpu()).tensor_split(count) for x in (reference, estimate))
    for index in speaking(wanted):
        yield [resample(x[index].double(), rate, new_rate).numpy() for x in (wanted, found)]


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
    new_rate, mode = (RATE, "wb") if rate >= RATE else (8000, "nb")
    scores = []
    for wanted, found in active_pieces(reference, estimate, rate, new_rate, PESQ_SECONDS):
        try:
            scores.append(pesq.pesq(new_rate, wanted, found, mode))
        except (pesq.NoUtterancesError, pesq.BufferTooShortError):
            continue
        except (pesq.PesqError, ValueError) as error:
            cause = "the audio is silent where the reference speaks"
            raise InputError("silent", cause, "check that the two belong together") from error
    if not scores:
        raise InputError("no_speech", "PESQ found no speech in the reference", "give one of speech")
    return fmean(scores)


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
        raise InputError("too_short", cause, "give a longer one")
    return fmean(scores)


def srmr(audio: Tensor, rate: int) -> float:
    """The speech-to-reverberation modulation energy ratio (Falk et al., 2010); higher is drier.

    The envelopes of 23 gammatone bands from 125 Hz up are split into 8 modulation bands from
    4 to 128 Hz. Syllables fill the lowest four and reverberation the others; SRMR is their ratio.

    The audio is `(time,)`, and the ratio has no unit.

    Example:
        >>> import random
        >>> from ddsp_dereverb.simulation.sounds import synthetic_voice
        >>> voice = synthetic_voice(2.0, 16_000, random.Random(0))
        >>> srmr(voice, 16_000) > srmr(voice + 0.3 * torch.randn_like(voice), 16_000)
        True
    """
    check_row(audio, rate, 0.5)  # two periods of the slowest modulation
    audio = unit_peak(at_least_single(audio.detach()))
    position = torch.arange(23).to(audio) / 23
    lowest, highest = 125 + ERB_CORNER, RATE / 2 + ERB_CORNER
    widths = lowest * (highest / lowest) ** position / EAR_Q
    modulations = 4 * 32 ** (torch.arange(8).to(audio) / 7)
    pieces = audio.tensor_split(math.ceil(len(audio) / (SRMR_SECONDS * rate)))
    energies = [modulation_energy(resample(x, rate, RATE), widths, modulations) for x in pieces]
    energy = torch.stack(energies).sum(0)
    # An envelope moves no faster than its band is wide: take the band that completes 90 %.
    reach = widths[(energy.sum(-1).cumsum(0) < 0.9 * energy.sum()).sum()]
    used = max(int((modulations * (1 - 0.5 / MODULATION_Q) <= reach).sum()), 5)
    return float(energy[:, :4].sum() / energy[:, 4:used].sum())


def modulation_energy(audio: Tensor, widths: Tensor, modulations: Tensor) -> Tensor:
    """Energy as `(acoustic band, modulation band)`."""
    size = fast_size(len(audio) + RATE // 4)
    hz = bin_frequencies(size, RATE, audio)
    detuning = (hz - (widths * EAR_Q - ERB_CORNER)[:, None]) / (1.019 * widths[:, None])
    gammatone = (1 + 1j * detuning).square().square().reciprocal()
    envelopes = torch.fft.ifft(torch.fft.rfft(audio, size) * gammatone, size).abs()[:, : len(audio)]
    # Without its mean, an envelope has no step where the piece is cut.
    spectrum = power(torch.fft.rfft(envelopes - envelopes.mean(-1, keepdim=True), size))
    ratio = hz[1:, None] / modulations
    return spectrum[:, 1:] @ (1 + (MODULATION_Q * (ratio - 1 / ratio)).square()).reciprocal() / size


@functools.cache
def listener(device: torch.device) -> Any:
    """Distill-MOS, by Stahl and Gamper."""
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
    check_row(audio, rate, 1)
    model = listener(audio.device)
    audio = unit_peak(audio).float()
    pieces = [audio]
    if len(audio) > WHOLE_SECONDS * rate:
        size = int(WINDOW_SECONDS * rate)
        count = math.ceil(len(audio) / size)
        starts = (index * (len(audio) - size) // (count - 1) for index in range(count))
        pieces = [audio[start : start + size] for start in starts]
    heard = (resample(unit_peak(pieces[index]), rate, RATE) for index in speaking(pieces))
    return fmean(float(model(piece[None])) for piece in heard)
