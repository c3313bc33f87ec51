"""How reverberant speech is, judged without a reference."""

import math

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.envelope import unit_peak
from ddsp_dereverb.dsp.convolution import fast_size, resample
from ddsp_dereverb.dsp.stft import at_least_single, bin_frequencies, power
from ddsp_dereverb.errors import InputError, Message

RATE = 16_000
PIECE = 10  # seconds analysed at once
SHORTEST = 0.5  # seconds: two periods of the slowest modulation
# Glasberg and Moore's auditory bandwidth is (f + ERB_CORNER) / EAR_Q.
EAR_Q = 9.26449
ERB_CORNER = 24.7 * EAR_Q
MODULATION_Q = 2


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
    if len(audio) < SHORTEST * rate:
        cause = "the audio is too short"
        raise InputError(Message("too_short", cause, f"give at least {SHORTEST:g} s of speech"))
    if audio.amax() == audio.amin():
        raise InputError(Message("silent", "the audio is silent"))
    audio = unit_peak(at_least_single(audio.detach()))
    position = torch.arange(23).to(audio) / 23
    lowest, highest = 125 + ERB_CORNER, RATE / 2 + ERB_CORNER
    widths = lowest * (highest / lowest) ** position / EAR_Q
    modulations = 4 * 32 ** (torch.arange(8).to(audio) / 7)
    pieces = audio.tensor_split(math.ceil(len(audio) / (PIECE * rate)))
    energy = torch.stack(
        [modulation_energy(resample(piece, rate, RATE), widths, modulations) for piece in pieces]
    ).sum(0)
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
