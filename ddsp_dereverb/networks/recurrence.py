"""A base for modules with an LSTM, which lets them export and compile."""

from types import SimpleNamespace
from typing import Self

import torch
from torch import Tensor, nn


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

    def recur(self, rows: Tensor) -> Tensor:
        """From `(row, frame, width)` to the same shape."""
        if not torch.compiler.is_dynamo_compiling():
            history: Tensor = self.along_time(rows)[0]
            return history
        # `torch.compile` refuses to touch an `nn.LSTM`, but takes the operation behind it.
        weights = list(self.recurrent.weights.values())
        start = rows.new_zeros(2, len(rows), rows.shape[-1] // 2)
        return torch.lstm(rows, (start, start), weights, True, 1, 0.0, True, True, True)[0]
