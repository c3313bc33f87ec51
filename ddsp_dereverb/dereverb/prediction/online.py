"""Multichannel linear prediction for live input."""

import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb.prediction.mar import MAR
from ddsp_dereverb.dsp import least_squares, prediction
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.portable import adjoint
from ddsp_dereverb.dsp.stft import (
    complex_type,
    frame_sizes,
    make_window,
    overlap_add,
    power,
    waveform,
)


class OnlineMAR(nn.Module):
    """Takes `(..., channel, time)` chunks of any size, and returns as many samples, `latency` late.

    Each frame is filtered with what was learnt before it. The filter is solved anew every `update`
    seconds, from statistics that fade with the time constant `memory`. The result does not depend
    on how the stream is cut into chunks. Call `reset` between streams.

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

    def __init__(
        self, rate: int, mar: MAR | None = None, memory: float = 8.0, update: float = 0.25
    ) -> None:
        super().__init__()
        self.rate, self.mar = rate, mar or MAR(length=0.16, epsilon=1e-3)
        self.size, self.step = frame_sizes(rate, self.mar.transform.frame, self.mar.transform.hop)
        if self.size % self.step or self.size < 3 * self.step:
            raise ValueError("the frame must be a whole number of hops, and three or more")
        self.period = max(round(update * rate / self.step), 1)
        self.retention = 1 - min(update / memory, 1)
        self.state: dict[str, Tensor] = {}
        self.pending: list[tuple[Tensor, Tensor]] = []
        self.reset()

    @property
    def latency(self) -> float:
        """Seconds from input to output: one frame."""
        return self.size / self.rate

    def reset(self) -> None:
        self.state, self.pending, self.frames = {}, [], 0

    def start(self, chunk: Tensor) -> None:
        batch, channels, _ = chunk.shape
        settings, rows = self.mar.prediction(channels), batch * (self.size // 2 + 1)
        unknowns, kind = channels * settings.taps, complex_type(chunk)
        self.state = {
            "input": chunk.new_zeros(batch, channels, self.size - self.step),
            "overlap": chunk.new_zeros(batch, channels, self.size - self.step),
            "output": chunk.new_zeros(batch, channels, self.step),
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
        self.state["past"], self.frames = known[..., count:].detach(), self.frames + count
        self.pending.append((rows.detach(), dry.detach()))
        if self.frames % self.period == 0:
            self.learn()
        return dry

    def forward(self, chunk: Tensor) -> Tensor:
        items = waveform(chunk, 2).reshape(chunk.shape[:-2].numel(), *chunk.shape[-2:])
        if not self.state:
            self.start(items)
        state, window = self.state, make_window("hann", self.size, items)
        waiting, ready = torch.cat([state["input"], items], -1), [state["output"]]
        while waiting.shape[-1] >= self.size:
            due = self.period - self.frames % self.period
            frames = waiting.unfold(-1, self.size, self.step)[:, :, :due]
            spectrum = torch.fft.rfft(frames * window).permute(0, 3, 1, 2)
            dry = self.filter_frames(spectrum.flatten(0, 1)).unflatten(0, spectrum.shape[:2])
            frames = torch.fft.irfft(dry.permute(0, 2, 3, 1), self.size)
            added = overlap_add(frames * window * (self.step / window.square().sum()), self.step)
            done = frames.shape[2] * self.step
            added = added + nn.functional.pad(state["overlap"], (0, done))
            ready.append(added[..., :done])
            state["overlap"], waiting = added[..., done:].detach(), waiting[..., done:]
        output = torch.cat(ready, -1)
        state["input"], state["output"] = waiting.detach(), output[..., chunk.shape[-1] :].detach()
        return output[..., : chunk.shape[-1]].reshape(chunk.shape)
