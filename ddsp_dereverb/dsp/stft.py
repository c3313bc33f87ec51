"""A short-time Fourier transform sized in seconds, and its exact inverse."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import Described, at_least_single, check_waveform
from ddsp_dereverb.dsp.devices import in_runs
from ddsp_dereverb.dsp.lengths import Lengths, in_steps
from ddsp_dereverb.errors import InputError, bad_setting

Window = Literal["hann", "sine", "rectangular"]


def frame_sizes(rate: float, frame: float, hop: float) -> tuple[int, int]:
    """Frame and hop in samples. The hop is rounded first, so every rate has one overlap."""
    if not 0 < hop <= frame:
        raise bad_setting(f"the hop ({hop} s) must be above 0 and at most the frame ({frame} s)")
    step = max(round(hop * rate), 1)
    return round(step * frame / hop), step


def make_window(name: Window, size: int, like: Tensor) -> Tensor:
    """A periodic window with the device and dtype of the real tensor `like`."""
    if name == "rectangular":
        return like.new_ones(size)
    if name in ("hann", "sine"):
        first, last = (math.pi / size * (n + 0.5 * (name == "sine")) for n in (0, size - 1))
        sine = torch.linspace(first, last, size, device=like.device, dtype=like.dtype).sin()
        return sine if name == "sine" else sine.square()
    raise bad_setting(f"unknown window {name!r}", "use hann, sine or rectangular")


def waveform(audio: Tensor, axes: int = 1) -> Tensor:
    """What a stage does first: `check_waveform`, and `at_least_single`."""
    check_waveform(audio, axes)
    return at_least_single(audio)


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Switches mixed precision off, around features and solves that need float32."""
    kind = like.device.type
    # Older torch cannot compile the question, so the usual devices are not asked about.
    return (
        torch.autocast(kind, enabled=False)
        if kind in ("cpu", "cuda") or torch.amp.is_autocast_available(kind)
        else nullcontext()
    )


class Parts(NamedTuple):
    """A spectrum without complex numbers, which an ONNX graph lacks."""

    real: Tensor
    imag: Tensor


Spectrum = Tensor | Parts


def power(spectrum: Spectrum) -> Tensor:
    """Squared magnitude. Unlike `abs`, it has finite gradients at zero."""
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)


def stft(audio: Tensor, rate: float, frame: float, hop: float, window: Window = "hann") -> Tensor:
    """`(..., time)` to `(..., freq, frame)`, with frame `n` centred on `n` hops."""
    audio = waveform(audio)
    size, step = frame_sizes(rate, frame, hop)
    span = math.ceil(audio.shape[-1] / step) * step + size
    padded = pad(audio, (size // 2, span - size // 2 - audio.shape[-1]))
    taper = make_window(window, size, audio)
    return in_runs(lambda frames: torch.fft.rfft(frames * taper), padded.unfold(-1, size, step)).mT


def overlap_add(frames: Tensor, step: int) -> Tensor:
    """Sum `(..., frame, size)` frames that start `step` samples apart."""
    count, size = frames.shape[-2:]
    parts = math.ceil(size / step)
    total = frames.new_zeros(*frames.shape[:-2], count + parts - 1, step)
    for index, part in enumerate(frames.split(step, -1)):
        total[..., index : index + count, : part.shape[-1]].add_(part)
    return total.flatten(-2)


def istft(
    spectrum: Tensor, rate: float, frame: float, hop: float, window: Window = "hann", *, length: int
) -> Tensor:
    """The first `length` samples of the signal behind `stft`, by weighted overlap-add."""
    size, step = frame_sizes(rate, frame, hop)
    if window == "hann" and step == size:
        raise bad_setting("Hann frames that do not overlap cannot be inverted", "shorten the hop")
    if not spectrum.is_complex() or spectrum.ndim < 2 or spectrum.shape[-2] != size // 2 + 1:
        cause = f"the spectrum is {spectrum.dtype} shaped {tuple(spectrum.shape)}"
        remedy = (
            f"give the complex (..., {size // 2 + 1}, frame) that an STFT of these settings makes "
            "at this rate"
        )
        raise InputError("bad_shape", cause, remedy)
    taper, count = make_window(window, size, spectrum.real), spectrum.shape[-1]
    weight = overlap_add(taper.square().expand(count, size), step)
    total = overlap_add(torch.fft.irfft(spectrum.mT, size).mul_(taper), step)
    kept = slice(size // 2, size // 2 + length)
    return total[..., kept] / weight[kept]


class STFT(Described):
    """The short-time Fourier transform, from `(..., time)` to complex `(..., freq, frame)`.

    X(k, n) = sum over m of w(m) x(n H + m - N / 2) exp(-2 pi j k m / N), with zeros beyond the
    signal's ends (Ciba's equation 5, centred). N and H are `frame` and `hop`, given in seconds.

    Example:
        >>> STFT(frame=0.032, hop=0.008)(torch.zeros(2, 8000), 8000).shape
        torch.Size([2, 129, 126])
    """

    units: ClassVar = {"frame": "s", "hop": "s", "window": ""}

    def __init__(self, frame: float = 0.032, hop: float = 0.008, window: Window = "hann") -> None:
        super().__init__()
        self.frame, self.hop, self.window = frame, hop, window

    def forward(self, audio: Tensor, rate: float) -> Tensor:
        return stft(audio, rate, self.frame, self.hop, self.window)

    def inverse(self, spectrum: Tensor, rate: float, length: int) -> Tensor:
        return istft(spectrum, rate, self.frame, self.hop, self.window, length=length)

    def frequencies(self, rate: float, like: Tensor) -> Tensor:
        """The centre of each bin in hertz, with the device and precision of `like`."""
        size, _ = frame_sizes(rate, self.frame, self.hop)
        return bin_frequencies(size, rate, like)

    def frames(self, lengths: Lengths, rate: float) -> Lengths:
        """How many frames each item of a padded batch would have alone."""
        step = frame_sizes(rate, self.frame, self.hop)[1]
        return None if lengths is None else in_steps(lengths + step, step)

    def seconds_per_frame(self, rate: float) -> float:
        """The hop as rounded to whole samples."""
        return frame_sizes(rate, self.frame, self.hop)[1] / rate


class InverseSTFT(nn.Module):
    """From `(..., freq, frame)` back to `(..., time)`, exactly, given the settings of the `STFT`.

    x(t) = sum over n of w(t - n H) x_n(t) / sum over n of w(t - n H)², where x_n is the inverse FFT
    of frame n (Ciba's equations 17 and 18). `frame` and `hop` are in seconds, `length` in samples.

    Example:
        >>> audio = torch.randn(2, 1000)
        >>> torch.allclose(InverseSTFT()(STFT()(audio, 8000), 8000, 1000), audio, atol=1e-5)
        True
    """

    def __init__(self, frame: float = 0.032, hop: float = 0.008, window: Window = "hann") -> None:
        super().__init__()
        self.transform = STFT(frame, hop, window)

    def forward(self, spectrum: Tensor, rate: float, length: int) -> Tensor:
        audio = self.transform.inverse(spectrum, rate, length)
        if audio.shape[-1] != length:
            cause = f"{spectrum.shape[-1]} frames do not hold {length} samples"
            raise InputError("bad_shape", cause, "give the length of the audio that they are of")
        return audio


def bin_frequencies(size: int, rate: float, like: Tensor) -> Tensor:
    """The frequencies of a real FFT of `size` samples."""
    return torch.arange(size // 2 + 1, device=like.device, dtype=like.real.dtype) * (rate / size)
