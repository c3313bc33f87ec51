"""Levels and pitch of a signal: the waveform statistics of Ciba's table 1."""

import math

import torch
from torch import Tensor

from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.errors import InputError, Message

RMS_WINDOW = 0.05  # seconds
LOWEST_PITCH = 20.0  # hertz
NOTES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")


def full_scale_db(amplitude: Tensor, if_zero: str = "the audio is silent") -> float:
    if amplitude == 0:
        raise InputError(Message("silent", if_zero))
    return 20 * math.log10(float(amplitude))


def windowed_rms(audio: Tensor, rate: int) -> Tensor:
    """The RMS of `(channel, time)` in each whole 50 ms window."""
    size = max(round(RMS_WINDOW * rate), 1)
    if audio.shape[-1] < size:
        cause = "the audio is too short"
        raise InputError(Message("too_short", cause, f"give at least {RMS_WINDOW:g} s"))
    norms = torch.linalg.vector_norm(audio.unfold(-1, size, size), dim=(0, 2), dtype=torch.float64)
    return norms / math.sqrt(size * len(audio))


def power_attenuation(before: Tensor, after: Tensor) -> float:
    """LPA = 10 log10(var(after) / var(before)) in dB, Ciba's equation 20, over all channels."""
    first, second = (audio.var(-1, correction=0).mean().sqrt() for audio in (before, after))
    return full_scale_db(second) - full_scale_db(first, "the original is silent")


def dominant_pitch(audio: Tensor, rate: int) -> float:
    """The frequency in hertz of the highest peak, from 20 Hz up, of the mean 0.25 s spectrum."""
    if len(audio) < rate / LOWEST_PITCH:
        cause = "the audio is too short"
        raise InputError(Message("too_short", cause, f"give at least {1 / LOWEST_PITCH:g} s"))
    if audio.amax() == audio.amin():
        raise InputError(Message("silent", "the audio is silent"))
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


def note_name(hz: float) -> str:
    """The nearest equal-tempered note, with A4 at 440 Hz."""
    octave, note = divmod(round(69 + 12 * math.log2(hz / 440)), 12)
    return f"{NOTES[note]}{octave - 1}"
