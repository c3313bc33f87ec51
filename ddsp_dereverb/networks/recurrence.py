"""A base for modules with an LSTM, which lets them export, compile and run on cuDNN."""

from contextlib import nullcontext
from types import SimpleNamespace
from typing import Self

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.lengths import Lengths
from ddsp_dereverb.dsp.stft import full_precision

# cuDNN refuses more, which is 35 minutes for the restoring network.
MOST_STEPS = 65_535
Memory = tuple[Tensor, Tensor]


class Recurrent(nn.Module):
    """Runs the two-way LSTM `along_time`, which `add_recurrence` makes."""

    def add_recurrence(self, width: int) -> None:
        self.hold(nn.LSTM(width, width // 2, batch_first=True, bidirectional=True))

    def hold(self, lstm: nn.LSTM) -> None:
        self.along_time = lstm
        # The LSTM's own table, in a holder so that `torch.export` does not swap it for a copy.
        self.recurrent = SimpleNamespace(weights=lstm._parameters, both_ways=lstm.bidirectional)

    def train(self, mode: bool = True) -> Self:
        # cuDNN passes gradients only through an LSTM in training mode, which changes nothing else.
        super().train(mode).along_time.train()
        return self

    def recur(self, rows: Tensor, counts: Lengths = None) -> Tensor:
        """From `(row, frame, width)` to the same shape, for rows that have `counts` frames."""
        if counts is None:
            return self.both_ways(rows)
        # The backward half must start at a row's own end. Packing would do that, but it waits for
        # a GPU and is several times as slow on a CPU, so the rows also run with their ends aligned.
        frames, half = rows.shape[1], rows.shape[2] // 2
        index, counts = torch.arange(frames, device=rows.device)[:, None], counts[:, None, None]
        aligned = rows.take_along_dim((index + counts) % frames, 1)
        onward, backward = self.both_ways(torch.cat([rows, aligned])).chunk(2)
        backward = backward[..., half:].take_along_dim((index - counts) % frames, 1)
        return torch.cat([onward[..., :half], backward], -1)

    def both_ways(self, rows: Tensor) -> Tensor:
        if not rows.is_cuda or rows.shape[1] <= MOST_STEPS:
            return self.run(rows)[0]
        # The directions never meet, so each can be carried through the runs in its own order.
        runs, half = rows.split(MOST_STEPS, 1), rows.shape[2] // 2
        onward, backward, early, late = [], [], None, None
        for first, last in zip(runs, reversed(runs), strict=True):
            (there, early), (back, late) = self.run(first, early), self.run(last, late)
            onward.append(there[..., :half])
            backward.append(back[..., half:])
        return torch.cat([torch.cat(onward, 1), torch.cat(backward[::-1], 1)], -1)

    def run(self, rows: Tensor, state: Memory | None = None) -> tuple[Tensor, Memory]:
        """`along_time`, in its weights' precision on CUDA.

        Any autocast would run it in float16 there, in which a third of its gradients can vanish.
        """
        weights, both_ways = list(self.recurrent.weights.values()), self.recurrent.both_ways
        if rows.is_cuda:
            dtype = weights[0].dtype
            rows, state = rows.to(dtype), state and (state[0].to(dtype), state[1].to(dtype))
        with full_precision(rows) if rows.is_cuda else nullcontext():
            if not torch.compiler.is_dynamo_compiling():
                found: tuple[Tensor, Memory] = self.along_time(rows, state)
                return found
            # `torch.compile` refuses to touch an `nn.LSTM`, but takes the operation behind it.
            start = state or 2 * (rows.new_zeros(2, len(rows), rows.shape[-1] // 2),)
            settings = True, 1, 0.0, True, both_ways, both_ways
            history, hidden, cell = torch.lstm(rows, start, weights, *settings)
            return history, (hidden, cell)
