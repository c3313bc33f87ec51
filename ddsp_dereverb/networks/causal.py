"""Causal forms of the restoring network's trunk and head, on `(batch, frame, band, width)`.

Their parts have the names of the originals, whose weights `adopted` turns into theirs.
"""

import re

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from ddsp_dereverb.dsp.streaming import Recall
from ddsp_dereverb.networks.layers import Recurrent
from ddsp_dereverb.networks.trunk import BAND_STRIDE, band_messages, band_mixer, bin_mixer

# For each of the live stem's inputs, the restoring stem's, and whether it is of the next frame.
STEM_INPUTS = (
    *((0, False), (0, True), (1, False), (1, True)),
    *((3, False), (5, False), (4, False), (6, False), (3, True), (5, True)),
    *(None, None, (2, False)),
)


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
        self.add_recurrence(width, both_ways=False)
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
    def __init__(self, inputs: int, width: int, outputs: int, bins: int) -> None:
        super().__init__()
        self.stem = CausalConv(inputs, width)
        self.squeeze, self.expand, self.across_bins = bin_mixer(width, bins)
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


def causal(kernel: Tensor) -> Tensor:
    """The next frame is taken to be like this one."""
    return torch.stack([kernel[..., 0], kernel[..., 1] + kernel[..., 2]], 2)


def first_layer(kernel: Tensor) -> Tensor:
    result = torch.zeros_like(causal(kernel))
    for index, source in enumerate(STEM_INPUTS):
        if source and source[1]:
            result[:, index, 1] = kernel[:, source[0], :, 2]
        elif source and (source[0], True) in STEM_INPUTS:
            result[:, index] = kernel[:, source[0], :, :2].mT
        elif source:
            result[:, index] = causal(kernel)[:, source[0]]
    return result


def interleaved(rows: Tensor) -> Tensor:
    """Four real parts and four imaginary ones, as four pairs."""
    return rows.unflatten(0, (2, 4)).transpose(0, 1).flatten(0, 1)


def head_layer(kernel: Tensor) -> Tensor:
    seen, steps, levels, spare = causal(kernel).transpose(0, 1).tensor_split((-16, -8, -6))
    return torch.cat([seen, interleaved(steps), 0 * spare, levels]).transpose(0, 1)


def one_way(name: str, forwards: Tensor, backwards: Tensor) -> Tensor:
    """Both directions of an LSTM, side by side and running forwards."""
    gates = zip(forwards.chunk(4), backwards.chunk(4), strict=True)
    recurrent = name.endswith("weight_hh_l0")
    return torch.cat([torch.block_diag(*x) if recurrent else torch.cat(x) for x in gates])


def adopted(state: dict[str, Tensor], blocks: int) -> dict[str, Tensor]:
    """`state` as it is, unless it is a restoring network's or a whole chain's.

    The first `blocks` of the bottleneck are kept.
    """
    if "network.gains.weight" in state:
        inner = (name for name in state if name.startswith("network."))
        state = {name.removeprefix("network."): state[name] for name in inner}
    if not {"trunk.bottleneck.0.along_time.weight_hh_l0_reverse", "gains.bias"} <= state.keys():
        return state
    new = {}
    for name, value in state.items():
        block = re.match(r"trunk\.bottleneck\.(\d+)\.(.*)", name)
        if block and block[2] in ("weight", "bias"):
            new[f"trunk.norm.{block[2]}"] = value
        elif name.endswith(("_reverse", "wide_treble")) or (block and int(block[1]) >= blocks):
            continue
        elif "along_time" in name:
            new[name] = one_way(name, value, state[f"{name}_reverse"])
        else:
            new[name] = causal(value) if name.endswith("convolution.weight") else value
    for name in ("trunk.halve", "trunk.quarter"):
        new[f"{name}.weight"] = state[f"{name}.weight"].permute(0, 3, 2, 1).flatten(1)
    for name in ("trunk.unhalve", "trunk.unquarter"):
        new[f"{name}.weight"] = state[f"{name}.weight"][..., -1].permute(2, 1, 0).flatten(0, 1)
        new[f"{name}.bias"] = state[f"{name}.bias"].repeat(2)
    for kind in ("weight", "bias"):
        steps, rest = state[f"head.output.{kind}"].split(8)
        new[f"head.output.{kind}"] = torch.cat([interleaved(steps), rest])
        new[f"gains.{kind}"] = state[f"gains.{kind}"][::2]
    new["trunk.place"] = state["trunk.place"][:, 0]
    new["trunk.stem.weight"] = first_layer(state["trunk.stem.weight"])
    new["head.stem.weight"] = head_layer(state["head.stem.weight"])
    return new
