"""Multichannel linear prediction for live input."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb.prediction.mar import MAR
from ddsp_dereverb.dsp import least_squares, prediction
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.portable import adjoint
from ddsp_dereverb.dsp.stft import complex_type, power, waveform
from ddsp_dereverb.dsp.streaming import Recall, State, StreamingSTFT, finite
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.streams import check_hops, detached, silence


class Learnt(NamedTuple):
    """The state of `OnlineMAR.step`."""

    tables: dict[str, Tensor]
    pending: list[tuple[Tensor, Tensor]]
    frames: int
    recalled: State


class OnlineMAR(nn.Module):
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
    recalled: State
    queues: tuple[Tensor, Tensor] | None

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
        self.period = max(round(update * rate / self.hop), 1)
        self.retention = 1 - min(update / memory, 1)
        self.state: dict[str, Tensor] = {}
        self.pending: list[tuple[Tensor, Tensor]] = []
        self.reset()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A released pickle has the hop as `step`, and its queues among the tables."""
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if hop := vars(self).pop("step", None):
            self.transform = StreamingSTFT(
                self.rate, self.size / self.rate, hop / self.rate, "hann"
            )
            self.hop, self.latency_samples = hop, self.transform.delay
            self.recalled, self.queues = (), None
            if self.state:
                heard, overlap, ready = map(self.state.pop, ("input", "overlap", "output"))
                past, waiting = heard.tensor_split([self.latency_samples], -1)
                self.recalled, self.queues = (past, overlap), (waiting, ready)

    @property
    def latency(self) -> float:
        """Seconds from input to output: one frame."""
        return self.size / self.rate

    def reset(self) -> None:
        self.state, self.pending, self.frames = {}, [], 0
        self.recalled, self.queues = (), None

    def start(self, chunk: Tensor) -> None:
        batch, channels, _ = chunk.shape
        settings, rows = self.mar.prediction(channels), batch * (self.size // 2 + 1)
        unknowns, kind = channels * settings.taps, complex_type(chunk)
        self.state = {
            "past": chunk.new_zeros(rows, channels, settings.delay + settings.taps - 1, dtype=kind),
            "covariance": chunk.new_zeros(rows, unknowns, unknowns, dtype=kind),
            "cross": chunk.new_zeros(rows, unknowns, channels, dtype=kind),
            "filters": chunk.new_zeros(rows, unknowns, channels, dtype=kind),
            "energy": chunk.new_zeros(rows, 1, 1),
            "count": chunk.new_zeros(rows, 1, 1),
        }

    def learn(self) -> None:
        rows, dry = (torch.cat(parts, -1) for parts in zip(*self.pending, strict=True))
        state, channels, self.pending = self.state, dry.shape[1], []
        heard = power(rows[:, -channels:]).sum(1, keepdim=True)
        sounding = (heard > 0).to(heard.dtype)
        state["energy"] = self.retention * state["energy"] + heard.sum(-1, keepdim=True)
        state["count"] = self.retention * state["count"] + sounding.sum(-1, keepdim=True)
        scale = (state["energy"] / state["count"].clamp(min=1) + TINY).rsqrt()
        hz = self.mar.transform.frequencies(self.rate, heard)
        epsilon = self.mar.epsilon(hz).detach().repeat(len(rows) // len(hz))[:, None, None]
        weights = (power(dry * scale).sum(1, keepdim=True) + epsilon) ** (self.mar.p / 2 - 1)
        fresh = least_squares.normal_equations(rows * scale, weights * sounding, channels)
        for name, addition in zip(("covariance", "cross"), fresh, strict=True):
            state[name] = addition.add_(state[name], alpha=self.retention)
        # Heavy loading holds the filter near zero until there are enough frames to fit it.
        shortage = state["cross"].shape[1] / state["count"][:, 0].clamp(min=1)
        loading = 1e-5 + 0.01 * shortage**4
        state["filters"] = least_squares.solve(state["covariance"], state["cross"], loading)

    def filter_frames(self, heard: Tensor) -> Tensor:
        """`(bin, channel, frame)` frames that all fall before the next update."""
        settings, count = self.mar.prediction(heard.shape[1]), heard.shape[-1]
        known = torch.cat([self.state["past"], heard], -1)
        past = prediction.history(known, settings.delay, settings.taps)[..., -count:]
        rows = least_squares.stack_rows(past, heard)
        dry = heard - adjoint(self.state["filters"]) @ rows[:, : -2 * heard.shape[1]]
        dry = dry * (power(heard) > 0)  # or a muted microphone would play the room's prediction
        self.state["past"], self.frames = known[..., count:].detach(), self.frames + count
        self.pending.append((rows.detach(), dry.detach()))
        if self.frames % self.period == 0:
            self.learn()
        return dry

    def _advance(self, chunk: Tensor) -> Tensor:
        """Whole hops of `(..., channel, time)`."""
        items = finite(chunk).reshape(-1, *chunk.shape[-2:])
        if not self.state:
            self.start(items)
        recall, transform, dry = Recall(self.recalled), self.transform, []
        frames = transform.frames(items, recall) * transform.window(items)
        spectrum = torch.fft.rfft(frames).permute(0, 3, 1, 2)
        due = range(self.period - self.frames % self.period, spectrum.shape[-1], self.period)
        for part in spectrum.tensor_split(list(due), -1):
            dry.append(self.filter_frames(part.flatten(0, 1)).unflatten(0, part.shape[:2]))
        frames = torch.fft.irfft(torch.cat(dry, -1).permute(0, 2, 3, 1), self.size)
        output, self.recalled = transform.added(frames, recall), detached(recall.state)
        return output.reshape(chunk.shape)

    def step(self, chunk: Tensor, state: Learnt | None = None) -> tuple[Tensor, Learnt]:
        """Whole hops, `latency_samples` later, and the next state. The module stays as it is."""
        check_hops(waveform(chunk, 2).shape[-1], self.hop)
        twin, (tables, pending, frames, recalled) = copy.copy(self), state or ({}, [], 0, ())
        twin.state, twin.pending, twin.frames, twin.recalled = (
            {**tables},
            [*pending],
            frames,
            recalled,
        )
        output = twin._advance(waveform(chunk))
        return output, Learnt(twin.state, twin.pending, twin.frames, twin.recalled)

    def forward(self, chunk: Tensor) -> Tensor:
        items = waveform(chunk, 2).reshape(chunk.shape[:-2].numel(), *chunk.shape[-2:])
        waiting, ready = self.queues or (items[..., :0], silence(items, self.hop))
        waiting = torch.cat([waiting, items], -1)
        if whole := waiting.shape[-1] - waiting.shape[-1] % self.hop:
            ready = torch.cat([ready, self._advance(waiting[..., :whole])], -1)
        self.queues = waiting[..., whole:].detach(), ready[..., chunk.shape[-1] :].detach()
        return ready[..., : chunk.shape[-1]].reshape(chunk.shape)
