"""Multichannel linear prediction for live input."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.prediction.mar import MAR
from ddsp_dereverb.dsp.checks import Described
from ddsp_dereverb.dsp.least_squares import normal_equations, solve, stack_rows
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.portable import adjoint
from ddsp_dereverb.dsp.prediction import history
from ddsp_dereverb.dsp.stft import power, waveform
from ddsp_dereverb.dsp.streaming import Recall, State, StreamingSTFT, finite
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.streams import Stream, check_hops, silence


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
        self.transform = StreamingSTFT(
            rate, self.mar.transform.frame, self.mar.transform.hop, "hann"
        )
        self.size, self.hop = self.transform.size, self.transform.hop
        self.latency_samples = self.transform.delay
        if self.size % self.hop or self.size < 3 * self.hop:
            cause = "the frame must be a whole number of hops, and three or more"
            raise InputError(Message("bad_setting", cause))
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
        density = power(heard).sum(1, keepdim=True)
        sounding = (density > 0).to(density.dtype)
        energy = retention * old.energy + density.sum(-1, keepdim=True)
        count = retention * old.sounded + sounding.sum(-1, keepdim=True)
        scale = (energy / count.clamp(min=1) + TINY).rsqrt()
        hz = self.mar.transform.frequencies(self.rate, density)
        epsilon = self.mar.epsilon(hz).detach().repeat(len(heard) // len(hz))[:, None, None]
        weights = (power(old.dry * scale).sum(1, keepdim=True) + epsilon) ** (self.mar.p / 2 - 1)
        rows = stack_rows(self._past(old.heard, self.period), heard) * scale
        covariance, cross = normal_equations(rows, weights * sounding, heard.shape[1])
        covariance, cross = covariance + retention * old.covariance, cross + retention * old.cross
        # Heavy loading holds the filter near zero until there are enough frames to fit it.
        shortage = cross.shape[1] / count[:, 0].clamp(min=1)
        filters = solve(covariance, cross, 1e-5 + 0.01 * shortage**4)
        past = old.heard[..., self.period :]
        return Learnt(past, past[..., :0], filters, covariance, cross, energy, count)

    def _filtered(self, heard: Tensor, learnt: Learnt) -> tuple[Tensor, Learnt]:
        """For `(bin, channel, frame)` frames that all fall before the next update."""
        known = torch.cat([learnt.heard, heard], -1)
        dry = heard - adjoint(learnt.filters) @ self._past(known, heard.shape[-1]).flatten(1, 2)
        dry = dry * (power(heard) > 0)  # or a muted microphone would play the room's prediction
        learnt = Learnt(known.detach(), torch.cat([learnt.dry, dry.detach()], -1), *learnt[2:])
        return dry, self._updated(learnt) if learnt.dry.shape[-1] == self.period else learnt

    def _in_periods(self, heard: Tensor, learnt: Learnt | None) -> tuple[Tensor, Learnt]:
        learnt, parts = learnt or self._start(heard), []
        updates = range(self.period - learnt.dry.shape[-1], heard.shape[-1], self.period)
        for part in heard.tensor_split(list(updates), -1):
            dry, learnt = self._filtered(part, learnt)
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
