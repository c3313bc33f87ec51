"""Causal forms of the restoring network's trunk and head, on `(batch, frame, band, width)`.

Their parts have the names of the originals, so that they can start from those weights.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from ddsp_dereverb.dsp.streaming import Recall
from ddsp_dereverb.networks.recurrence import Recurrent
from ddsp_dereverb.networks.restoration.phase_head import bin_mixer
from ddsp_dereverb.networks.trunk import BAND_STRIDE, band_messages, band_mixer


class CausalConv(nn.Conv2d):
    """Over three bands, in this frame and the last."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, (2, 3), padding=(0, 1))

    def forward(self, features: Tensor, recall: Recall) -> Tensor:  # type: ignore[override]
        image = recall.after_past(features, 1, 1).permute(0, 3, 1, 2)
        return super().forward(image).permute(0, 2, 3, 1)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.convolution = CausalConv(width, width)

    def forward(self, features: Tensor, recall: Recall) -> Tensor:
        return features + silu(self.convolution(features, recall))


def in_twos(features: Tensor) -> Tensor:
    return features.reshape(*features.shape[:2], -1, 2 * features.shape[-1])


def in_halves(features: Tensor) -> Tensor:
    return features.reshape(*features.shape[:2], -1, features.shape[-1] // 2)


class Bottleneck(Recurrent):
    def __init__(self, width: int, shared_bands: int) -> None:
        super().__init__()
        self.shared_bands = shared_bands
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.hold(nn.LSTM(width, width))
        self.after_time = nn.Linear(width, width)
        self.squeeze, self.across_bands, self.expand = band_mixer(width, shared_bands)
        self.convolution = CausalConv(width, width)

    def over_time(self, features: Tensor, recall: Recall) -> Tensor:
        rows, weights = features.transpose(0, 1).flatten(1, 2), [*self.recurrent.weights.values()]
        hidden, cell = recall.take(rows[:1]), recall.take(rows[:1])
        if len(rows) == 1:  # ONNX Runtime's LSTM would prepare its weights anew for each frame
            both = torch.cat([rows, hidden], -1)
            gates = nn.functional.linear(both, torch.cat(weights[:2], 1), weights[2] + weights[3])
            enter, stay, value, leave = gates.split(rows.shape[-1], -1)
            cell = stay.sigmoid() * cell + enter.sigmoid() * value.tanh()
            rows = hidden = leave.sigmoid() * cell.tanh()
        else:
            rows, (hidden, cell) = self.run(rows, (hidden, cell))
        recall.keep(hidden, cell)
        return rows.unflatten(1, (len(features), -1)).transpose(0, 1)

    def forward(self, features: Tensor, recall: Recall) -> Tensor:
        features = features + self.after_time(self.over_time(self.norms[0](features), recall))
        normed = self.norms[1](features)
        return features + silu(self.convolution(normed + band_messages(self, normed), recall))


class CausalTrunk(nn.Module):
    def __init__(self, inputs: int, fine: int, shared_bands: int, width: int, blocks: int) -> None:
        super().__init__()
        rows, middle = shared_bands // BAND_STRIDE, width // 2
        self.stem = CausalConv(inputs, fine)
        self.halve = nn.Linear(4 * fine, middle)
        self.encode = Residual(middle)
        self.quarter = nn.Linear(4 * middle, width)
        self.place = nn.Parameter(0.1 * torch.randn(rows, width))
        self.bottleneck = nn.ModuleList(Bottleneck(width, rows) for _ in range(blocks))
        self.norm = nn.LayerNorm(width)
        self.unquarter = nn.Linear(width, 2 * middle)
        self.decode = Residual(middle)
        self.unhalve = nn.Linear(middle, 2 * fine)
        self.finish = Residual(fine)

    def forward(self, features: Tensor, recall: Recall) -> Tensor:
        """The bands must be a multiple of `BAND_STRIDE`."""
        fine = silu(self.stem(features, recall))
        pairs = in_twos(pad(fine, (0, 0, 1, 1)))
        middle = silu(self.halve(torch.cat([pairs[:, :, :-1], pairs[:, :, 1:]], -1)))
        middle = self.encode(middle, recall)
        pairs = in_twos(middle)
        coarse = self.quarter(torch.cat([recall.previous(pairs, 1), pairs], -1))
        rows = torch.arange(coarse.shape[2], device=coarse.device).clamp(max=len(self.place) - 1)
        coarse = coarse + self.place.index_select(0, rows).to(coarse.dtype)
        for block in self.bottleneck:
            coarse = block(coarse, recall)
        middle = self.decode(middle + in_halves(self.unquarter(self.norm(coarse))), recall)
        seen: Tensor = self.finish(silu(fine + in_halves(self.unhalve(middle))), recall)
        return seen


class CausalHead(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.stem = CausalConv(inputs, width)
        self.squeeze, self.expand, self.across_bins = bin_mixer(width)
        self.refine = nn.ModuleList(Residual(width) for _ in range(2))
        self.output = nn.Linear(width, outputs)

    def forward(self, features: Tensor, recall: Recall) -> Tensor:
        hidden = silu(self.stem(features, recall))
        squeezed = self.squeeze(hidden)
        hidden = hidden + self.expand(self.across_bins(squeezed.flatten(2)).view_as(squeezed))
        for layer in self.refine:
            hidden = layer(hidden, recall)
        outputs: Tensor = self.output(hidden)
        return outputs
