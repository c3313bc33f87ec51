"""Dereverberation by a multichannel autoregressive model (Pérez-López, Politis and Gómez)."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import Described, can_look, check_items
from ddsp_dereverb.dsp.curves import OCTAVES_HZ, Curve, Values
from ddsp_dereverb.dsp.lengths import GivenLengths, Lengths, checked_lengths, held, within
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.prediction import LOADING, Prediction, remove_predictable
from ddsp_dereverb.dsp.stft import STFT, frame_sizes, waveform
from ddsp_dereverb.dsp.stft import power as power_of
from ddsp_dereverb.errors import InputError, Message

# The cost grows with the square of channels times taps, and more channels need fewer taps.
MOST_UNKNOWNS = 120
# Rooms decay faster in the treble: the share of the filter's length that is used up to each Hz.
TAPER = {2000: 1.0, 4000: 0.75, 8000: 0.5, 1_000_000: 0.25}


def per_point(given: Tensor, spectrum: Tensor, frames: int, counts: Lengths) -> Tensor:
    """A caller's power or mask for the first `frames`, of which the last serves any beyond."""
    given = given.unsqueeze(-3) if given.ndim == spectrum.ndim - 1 else given
    wanted = (*spectrum.shape[:-1], frames)
    if given.is_complex() or given.ndim != len(wanted) or given.shape[-2:] != wanted[-2:]:
        cause = f"the power or mask is {given.dtype} shaped {tuple(given.shape)}"
        raise InputError(Message("bad_shape", cause, f"give a real one shaped {wanted}"))
    check_items("the powers or masks", given.shape[:-2], wanted[:-2])
    given = given.to(spectrum.real).expand(wanted)
    beyond = given[..., -1:].expand(*wanted[:-1], spectrum.shape[-1] - frames)
    given = held(torch.cat([given, beyond], -1), counts)
    if can_look(given) and not (given >= 0).all():
        cause = "the power or mask is negative or NaN in places"
        raise InputError(Message("bad_setting", cause, "give values from 0 up"))
    return given


class MAR(Described):
    """Subtracts what each channel's late reverberation has in common with the past of all.

    It takes any layout, since the channels are never mixed on the way to the output: the direct
    sound keeps its direction, in AmbiX and FuMa alike.

    In each bin D = X - X~ G, where X~ holds the frames from `delay` seconds ago back, and G is
    their least-squares fit to X under the weights (d* inv(Phi) d + epsilon)^(p / 2 - 1). Phi is the
    spatial covariance of D (Pérez-López, Politis and Gómez, equations 9 to 13). The audio is
    `(..., channel, time)` before and after, or a complex `(..., channel, freq, frame)` spectrum
    with the bins of `transform`.

    Args:
        frame, hop: Of the STFT, in seconds.
        delay: Seconds of early sound that are kept.
        length: Of the filter, in seconds. It is shortened for short clips and for many channels.
        p: Shape of the sparsity norm, from 0 to 1.
        epsilon: Learnable floor of the weights, relative to each bin's mean power.
        iterations, tolerance: It stops after so many, or once the relative change is this small.
        spatial: Whether the norm uses the spatial covariance. Without it and with p = 0, it is WPE.
        taper: Whether the filter gets shorter above 2 kHz.
        points_hz: Of the curve `epsilon`.

    Example:
        >>> dry = torch.randn(1, 32_000) * (torch.arange(32_000) % 4000 < 400)  # bursts of noise
        >>> heard = dry + 0.5 * dry.roll(640)
        >>> bool((MAR()(heard, 8000) - dry).norm() < 0.5 * (heard - dry).norm())
        True
    """

    most_unknowns, loading = MOST_UNKNOWNS, LOADING

    units: ClassVar = {"delay": "s", "length": "s"} | dict.fromkeys(
        ("p", "iterations", "tolerance", "spatial", "taper"), ""
    )

    def __init__(
        self,
        frame: float = 0.032,
        hop: float = 0.008,
        delay: float = 0.016,
        length: float = 0.24,
        p: float = 0.0,
        epsilon: Values = 1e-4,
        iterations: int = 4,
        tolerance: float = 1e-4,
        spatial: bool = True,
        taper: bool = True,
        points_hz: Sequence[float] = OCTAVES_HZ,
    ) -> None:
        super().__init__()
        if not (0 <= p <= 1 and min(delay, length) >= hop and iterations >= 1):
            remedy = "p is from 0 to 1; delay and length are a hop or more; iterate once"
            raise InputError(Message("bad_setting", "these settings cannot predict", remedy))
        self.transform, self.epsilon = STFT(frame, hop), Curve(epsilon, points_hz)
        self.delay, self.length, self.p, self.taper = delay, length, p, taper
        self.iterations, self.tolerance, self.spatial = iterations, tolerance, spatial

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that a weights file keeps. `epsilon` is in the `state_dict`."""
        sizes: dict[str, Any] = {"frame": self.transform.frame, "hop": self.transform.hop}
        if self.epsilon.points_hz != OCTAVES_HZ:
            sizes["points_hz"] = list(self.epsilon.points_hz)
        return sizes | {name: getattr(self, name) for name in self.units}

    @classmethod
    def as_published(cls) -> "MAR":
        return cls(frame=0.016, length=0.16, p=0.25, iterations=10, taper=False)

    def prediction(self, channels: int, share: float = 1.0, once: bool = False) -> Prediction:
        hop = self.transform.hop
        taps = max(round(share * min(self.length / hop, self.most_unknowns // channels)), 1)
        delay = round(self.delay / hop)
        rest = self.p, 1 if once else self.iterations, self.tolerance, self.spatial, self.loading
        return Prediction(delay, taps, *rest)

    def _dried(
        self, spectrum: Tensor, guess: Tensor | None, rate: int, epsilon: Values | None, once: bool
    ) -> Tensor:
        hz, parts = self.transform.frequencies(rate, spectrum), []
        floor = self.epsilon.per_item(hz, epsilon, spectrum.shape[:-3])
        edges = [0, *(round(top * self.transform.frame) + 1 for top in TAPER)]
        for (low, high), share in zip(pairwise(edges), TAPER.values(), strict=True):
            if low < len(hz):
                settings = self.prediction(spectrum.shape[-3], share if self.taper else 1.0, once)
                heard = spectrum[..., low:high, :]
                first = None if guess is None else guess[..., low:high, :]
                parts.append(remove_predictable(heard, settings, floor[..., low:high], first))
        return torch.cat(parts, -2)

    def _check_spectrum(self, spectrum: Tensor, rate: int) -> None:
        bins = frame_sizes(rate, self.transform.frame, self.transform.hop)[0] // 2 + 1
        if spectrum.ndim < 3 or spectrum.shape[-2] != bins:
            cause = f"the spectrum is shaped {tuple(spectrum.shape)}"
            remedy = f"give the waveform, or (..., channel, {bins}, frame) with this frame and hop"
            raise InputError(Message("bad_shape", cause, remedy))

    def forward(
        self,
        audio: Tensor,
        rate: int,
        guide: Tensor | None = None,
        *,
        power: Tensor | None = None,
        mask: Tensor | None = None,
        epsilon: Values | None = None,
        lengths: GivenLengths = None,
    ) -> Tensor:
        """Gradients reach the audio and every estimate that is given.

        Args:
            guide: An estimate of the dry `audio`, which gives the first weights.
            power: The dry sound's, at each point of the spectrum, for each channel or for all. It
                fixes the weights, as in DNN-WPE, so the filter is solved once.
            mask: In place of `power`, its share of the input's.
            epsilon: `(batch, point)` values in place of the curve's own.
            lengths: Of each item: a waveform's samples, or a spectrum's frames.
        """
        if sum(each is not None for each in (guide, power, mask)) > 1:
            cause = "the weights are given twice"
            raise InputError(Message("bad_setting", cause, "give a guide, a power or a mask"))
        is_spectrum = isinstance(audio, Tensor) and audio.is_complex()
        if is_spectrum:
            self._check_spectrum(audio, rate)
        else:
            audio = waveform(audio, 2)
        own = checked_lengths(lengths, audio[..., 0, :] if is_spectrum else audio)
        size, step = frame_sizes(rate, self.transform.frame, self.transform.hop)
        scale = peak_scale(within(audio, own).flatten(-2) if is_spectrum else within(audio, own))

        def all_frames(sound: Tensor) -> Tensor:
            """With every frame that reaches the clip, so that padding adds only silent ones."""
            if is_spectrum:
                return within(sound, own) / scale[..., None]
            beyond = max(size // 2 - step, 0)
            frames: Tensor = self.transform(pad(within(sound, own) / scale, (0, beyond)), rate)
            return frames

        spectrum, guess = all_frames(audio), None if guide is None else all_frames(guide)
        if (given := mask if power is None else power) is not None:
            count = audio.shape[-1] if is_spectrum else math.ceil(audio.shape[-1] / step) + 1
            counts = own if is_spectrum else self.transform.frames(own, rate)
            unit = scale[..., None] ** -2 if mask is None else power_of(spectrum)
            guess = (per_point(given, spectrum, count, counts) * unit + TINY).sqrt().to(spectrum)
        dry = self._dried(spectrum, guess, rate, epsilon, once=given is not None)
        if is_spectrum:
            return within(dry * scale[..., None], own)
        return within(self.transform.inverse(dry, rate, audio.shape[-1]) * scale, own)
