"""A base for modules with an LSTM, which lets them export and compile."""

from types import SimpleNamespace
from typing import Self

import torch
from torch import Tensor, nn

from ddsp_dereverb.dsp.lengths import Lengths


class Recurrent(nn.Module):
    """Runs the two-way LSTM `along_time`, which `add_recurrence` makes."""

    def add_recurrence(self, width: int) -> None:
        self.hold(nn.LSTM(width, width // 2, batch_first=True, bidirectional=True))

    def hold(self, lstm: nn.LSTM) -> None:
        self.along_time = lstm
        # The LSTM's own table, in a holder so that `torch.export` does not swap it for a copy.
        self.recurrent = SimpleNamespace(weights=self.along_time._parameters)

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
        if not torch.compiler.is_dynamo_compiling():
            history: Tensor = self.along_time(rows)[0]
            return history
        # `torch.compile` refuses to touch an `nn.LSTM`, but takes the operation behind it.
        weights = list(self.recurrent.weights.values())
        start = rows.new_zeros(2, len(rows), rows.shape[-1] // 2)
        return torch.lstm(rows, (start, start), weights, True, 1, 0.0, True, True, True)[0]
