"""Multichannel prediction (Pérez-López, Politis and Gómez), for clips and for live input."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import Described, can_look, check_filled, check_items, check_positive
from ddsp_dereverb.dsp.curves import OCTAVES_HZ, Curve, Values
from ddsp_dereverb.dsp.devices import adjoint
from ddsp_dereverb.dsp.lengths import GivenLengths, Lengths, checked_lengths, held, within
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.prediction import (
    LOADING,
    Prediction,
    history,
    normal_equations,
    remove_predictable,
    solve,
    sparsity_weights,
    stack_rows,
)
from ddsp_dereverb.dsp.stft import STFT, frame_sizes, waveform
from ddsp_dereverb.dsp.stft import power as power_of
from ddsp_dereverb.dsp.streaming import Recall, State, StreamingSTFT, finite
from ddsp_dereverb.errors import InputError, bad_setting
from ddsp_dereverb.streams import Stream, check_hops, silence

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
        raise InputError("bad_shape", cause, f"give a real one shaped {wanted}")
    check_items("the powers or masks", given.shape[:-2], wanted[:-2])
    given = given.to(spectrum.real).expand(wanted)
    beyond = given[..., -1:].expand(*wanted[:-1], spectrum.shape[-1] - frames)
    given = held(torch.cat([given, beyond], -1), counts)
    if can_look(given) and not (given >= 0).all():
        raise bad_setting("the power or mask is negative or NaN in places", "give values from 0 up")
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
            raise bad_setting("these settings cannot predict", remedy)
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
            raise bad_setting("the weights are given twice", "give a guide, a power or a mask")
        is_spectrum = isinstance(audio, Tensor) and audio.is_complex()
        size, step = frame_sizes(rate, self.transform.frame, self.transform.hop)
        if not is_spectrum:
            audio = waveform(audio, 2)
        elif audio.ndim < 3 or audio.shape[-2] != size // 2 + 1:
            cause, bins = f"the spectrum is shaped {tuple(audio.shape)}", size // 2 + 1
            remedy = f"give the waveform, or (..., channel, {bins}, frame) with this frame and hop"
            raise InputError("bad_shape", cause, remedy)
        if guide is not None and guide.shape[-1] != audio.shape[-1]:
            cause = f"the guide is shaped {tuple(guide.shape)}, and the audio {tuple(audio.shape)}"
            raise InputError("bad_shape", cause, "give one of the same kind and length")
        check_filled(audio)
        own = checked_lengths(lengths, audio[..., 0, :] if is_spectrum else audio)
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


class Learnt(NamedTuple):
    """Of each bin: the frames since the last update, the filters, and their fading statistics.

    `heard` also reaches back as far as the filters do.
    """

    heard: Tensor
    dry: Tensor
    filters: Tensor
    covariance: Tensor
    cross: Tensor
    energy: Tensor
    sounded: Tensor


class OnlineMAR(Described):
    """Takes `(..., channel, time)` chunks of any size, and returns as many samples, `latency` late.

    Each frame is filtered with what was learnt before it. The filter is solved anew every `update`
    seconds, from statistics that fade with the time constant `memory`. The result does not depend
    on how the stream is cut into chunks. Call `reset` between streams. Its `step` is the pure
    form, for a `Stream`.

    It solves the equation of `MAR`, G = inv(R) r, with R <- (1 - update / memory) R + X~* W X~ over
    the frames since the last update, and r likewise. `memory` is in seconds.

    Args:
        rate: The stream's sample rate.
        mar: Gives the frame, hop, delay, length, p and epsilon.

    Example:
        >>> live = OnlineMAR(8000)
        >>> [live(chunk).shape[-1] for chunk in torch.randn(2, 1000).split(400, -1)], live.latency
        ([400, 400, 200], 0.032)
    """

    keeps_state = True
    units: ClassVar = {"rate": "Hz", "latency": "s", "memory": "s", "update": "s"}

    def __init__(
        self, rate: int, mar: MAR | None = None, memory: float = 8.0, update: float = 0.25
    ) -> None:
        super().__init__()
        self.rate, self.mar = rate, mar or MAR(length=0.16, epsilon=1e-3)
        sizes = self.mar.transform.frame, self.mar.transform.hop
        self.transform = StreamingSTFT(rate, *sizes, "hann")
        self.size, self.hop = self.transform.size, self.transform.hop
        self.latency_samples = self.transform.delay
        if self.size % self.hop or self.size < 3 * self.hop:
            raise bad_setting("the frame must be a whole number of hops, and three or more")
        check_positive(memory=memory)
        self.memory, self.update = memory, update
        self.period = max(round(update * rate / self.hop), 1)
        self.reset()

    @property
    def latency(self) -> float:
        """Seconds from input to output: one frame."""
        return self.size / self.rate

    def reset(self) -> None:
        self._stream = Stream(self)
        self._ready: Tensor | None = None
        self._learnt: Learnt | None = None

    def _start(self, heard: Tensor) -> Learnt:
        bins, channels, _ = heard.shape
        settings = self.mar.prediction(channels)
        past = heard.new_zeros(bins, channels, settings.delay + settings.taps - 1)
        filters = heard.new_zeros(bins, channels * settings.taps, channels)
        zeros = heard.real.new_zeros(bins, 1, 1)
        return Learnt(past, past[..., :0], filters, zeros, zeros, zeros, zeros)

    def _past(self, heard: Tensor, frames: int) -> Tensor:
        """The `history` of the last `frames`."""
        settings = self.mar.prediction(heard.shape[1])
        needed = heard[..., -(frames + settings.delay + settings.taps - 1) :]
        return history(needed, settings.delay, settings.taps)[..., -frames:]

    def _updated(self, old: Learnt) -> Learnt:
        heard, retention = old.heard[..., -self.period :], 1 - min(self.update / self.memory, 1)
        density = power_of(heard).sum(1, keepdim=True)
        sounding = (density > 0).to(density.dtype)
        energy = retention * old.energy + density.sum(-1, keepdim=True)
        count = retention * old.sounded + sounding.sum(-1, keepdim=True)
        scale = (energy / count.clamp(min=1) + TINY).rsqrt()
        hz = self.mar.transform.frequencies(self.rate, density)
        epsilon = self.mar.epsilon(hz).detach().repeat(len(heard) // len(hz))[:, None, None]
        weights = sparsity_weights(old.dry * scale, epsilon, self.mar.p)
        rows = stack_rows(self._past(old.heard, self.period), heard) * scale
        covariance, cross = normal_equations(rows, weights * sounding, heard.shape[1])
        covariance, cross = covariance + retention * old.covariance, cross + retention * old.cross
        # Heavy loading holds the filter near zero until there are enough frames to fit it.
        shortage = cross.shape[1] / count[:, 0].clamp(min=1)
        filters = solve(covariance, cross, 1e-5 + 0.01 * shortage**4)
        past = old.heard[..., self.period :]
        return Learnt(past, past[..., :0], filters, covariance, cross, energy, count)

    def _in_periods(self, heard: Tensor, learnt: Learnt | None) -> tuple[Tensor, Learnt]:
        """Filters `(bin, channel, frame)` frames up to each update in turn."""
        learnt, parts = learnt or self._start(heard), []
        updates = range(self.period - learnt.dry.shape[-1], heard.shape[-1], self.period)
        for part in heard.tensor_split(list(updates), -1):
            known = torch.cat([learnt.heard, part], -1)
            dry = part - adjoint(learnt.filters) @ self._past(known, part.shape[-1]).flatten(1, 2)
            dry = dry * (power_of(part) > 0)  # or a muted microphone would play the prediction
            learnt = Learnt(known.detach(), torch.cat([learnt.dry, dry.detach()], -1), *learnt[2:])
            if learnt.dry.shape[-1] == self.period:
                learnt = self._updated(learnt)
            parts.append(dry)
        return torch.cat(parts, -1), learnt

    def filter_frames(self, heard: Tensor) -> Tensor:
        """A stream of `(bin, channel, frame)` spectra, in place of a call on its waveform."""
        dry, self._learnt = self._in_periods(heard, self._learnt)
        return dry

    def step(
        self, chunk: Tensor, state: tuple[Learnt, State] | None = None
    ) -> tuple[Tensor, tuple[Learnt, State]]:
        """Whole hops, `latency_samples` later, and the next state. The module stays as it is."""
        items = finite(waveform(chunk, 2)).reshape(chunk.shape[:-2].numel(), *chunk.shape[-2:])
        check_hops(items.shape[-1], self.hop)
        recall = Recall(state and state[1])
        frames = self.transform.frames(items, recall) * self.transform.window(items)
        heard = torch.fft.rfft(frames).permute(0, 3, 1, 2).flatten(0, 1)
        dry, learnt = self._in_periods(heard, state and state[0])
        spectrum = dry.unflatten(0, (len(items), -1)).permute(0, 2, 3, 1)
        output = self.transform.added(torch.fft.irfft(spectrum, self.size), recall)
        return output.reshape(chunk.shape), (learnt, recall.state)

    def forward(self, chunk: Tensor) -> Tensor:
        chunk = waveform(chunk, 2)
        fresh, samples = self._stream(chunk), chunk.shape[-1]
        waiting = silence(chunk, self.size) if self._ready is None else self._ready
        ready = torch.cat([waiting, fresh], -1)
        self._ready = ready[..., samples:].detach()
        return ready[..., :samples]
