"""Weights for the live network from those of a restoring network, which has learnt most of it."""

import re

import torch
from torch import Tensor

# For each of the live stem's inputs, the restoring stem's, and whether it is of the next frame.
STEM_INPUTS = (
    *((0, False), (0, True), (1, False), (1, True)),
    *((3, False), (5, False), (4, False), (6, False), (3, True), (5, True)),
    *(None, None, (2, False)),
)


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
        state = {
            k.removeprefix("network."): x for k, x in state.items() if k.startswith("network.")
        }
    if (
        "trunk.bottleneck.0.along_time.weight_hh_l0_reverse" not in state
        or "gains.bias" not in state
    ):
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
