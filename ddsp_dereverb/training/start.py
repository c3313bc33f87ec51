"""The model of a config as training starts: with the weights of `init`, widened if need be."""

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from ddsp_dereverb.dereverb import RestoringChain
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.io.saved import load_state
from ddsp_dereverb.networks import LiveNetwork, RestorationNetwork
from ddsp_dereverb.resources import weights_path
from ddsp_dereverb.training.targets import build

# These show the `width`, the `fine` and the `head` channels in their last axis.
GAUGES = ("trunk.place", "gains.weight", "head.output.weight")
# How unevenly a weight is shared among the copies of its input.
UNEVEN = 0.3
State = dict[str, Tensor]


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


def widened(state: State, network: nn.Module) -> State:
    """The state of a `RestorationNetwork`, for a wider `network` that then gives the same sound.

    Each of its three widths must be the old one, or that times one whole factor. Every channel is
    then there that many times, which leaves the statistics of layer norms as they were.
    """
    ratios = {network.get_parameter(key).shape[-1] / state[key].shape[-1] for key in GAUGES}
    if (factor := int(max(ratios))) < 2 or ratios - {1, factor}:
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


def starting_state(model: nn.Module, settings: DictConfig, state: State) -> State:
    """What `model` takes of the `state` of `init`, which may be that of a whole chain."""
    for name in ("network", "music"):
        prefix = f"{name}."
        part = {key.removeprefix(prefix): x for key, x in state.items() if key.startswith(prefix)}
        if part.keys() >= dict(model.named_parameters()).keys():
            state = part
        elif isinstance(model, RestoringChain) and isinstance(settings.get(name), str):
            # A network that is named beside `init` wins.
            state = {key: x for key, x in state.items() if not key.startswith(prefix)}
            state |= getattr(model, name).state_dict(prefix=prefix)
    if isinstance(model, LiveNetwork):
        return model.starting_state(state)
    return widened(state, model) if type(model) is RestorationNetwork else state


def make_model(config: DictConfig) -> nn.Module:
    if not isinstance(model := build(config.model), nn.Module):
        cause = f"{config.model._target_} is no model"
        raise InputError("not_a_model", cause, "subclass torch.nn.Module")
    if config.init:
        state = load_state(weights_path(config.init))
        try:
            model.load_state_dict(starting_state(model, config.model, state))
        except (KeyError, RuntimeError) as error:
            cause, remedy = "holds another kind of model", "choose the experiment that made it"
            raise FileError(config.init, "wrong_weights", cause, remedy) from error
        if isinstance(model, RestorationNetwork) and "wide_treble" in config.model:
            model.use_wide_treble(config.model.wide_treble)  # over that of `init`
    return model
