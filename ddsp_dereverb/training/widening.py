"""Starting a wider restoring network from the weights of a narrower one."""

import torch
from torch import Tensor, nn

# These show the `width`, the `fine` and the `head` channels in their last axis.
GAUGES = ("trunk.place", "gains.weight", "head.output.weight")
# How unevenly a weight is shared among the copies of its input.
UNEVEN = 0.3


def copied(weights: Tensor, axis: int, size: int, factor: int, shared: bool) -> Tensor:
    """With `factor` copies of each leading entry along `axis`, as many as make `size`.

    Where they are `shared`, the copies add up to the entry. They do so unevenly, since equal ones
    would get equal gradients for ever.
    """
    weights = weights.movedim(axis, -1)
    count = (size - weights.shape[-1]) // (factor - 1)
    copies = weights[..., :count, None].expand(*weights.shape[:-1], count, factor)
    if shared:
        chance = UNEVEN * torch.randn_like(copies)
        copies = copies * (1 + chance - chance.mean(-1, keepdim=True)) / factor
    return torch.cat([copies.flatten(-2), weights[..., count:]], -1).movedim(-1, axis)


def widened(state: dict[str, Tensor], network: nn.Module) -> dict[str, Tensor]:
    """The state of a `RestorationNetwork`, for a wider `network` that then gives the same sound.

    Each of its three widths must be the old one, or that times one whole factor. Every channel is
    then there that many times, which leaves the statistics of layer norms as they were.
    """
    wanted = network.state_dict()
    factor = max(wanted[key].shape[-1] // state[key].shape[-1] for key in GAUGES)
    if factor < 2 or any(
        wanted[key].shape[-1] / state[key].shape[-1] not in (1, factor) for key in GAUGES
    ):
        return state
    wide = dict(state)
    for key, target in network.named_parameters():
        layer = network.get_submodule(key.rpartition(".")[0])
        inputs = 0 if isinstance(layer, nn.ConvTranspose2d) else 1
        for axis, size in enumerate(target.shape):
            if size > wide[key].shape[axis]:
                shared = target.ndim > 1 and axis == inputs
                wide[key] = copied(wide[key], axis, size, factor, shared)
    return wide
