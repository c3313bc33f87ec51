"""Trained parameters as safetensors that name their class, its settings and a version."""

from typing import Any

import torch
from torch import nn

from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.saved.tensors import load_tensors, save_tensors
from ddsp_dereverb.networks.decay_time import DecayTimeNetwork
from ddsp_dereverb.networks.masking import MaskNetwork
from ddsp_dereverb.networks.restoration.network import RestorationNetwork

VERSION = 1
REMEDY = "give the weights.safetensors that `ddsp-dereverb train` wrote"
# Only these are ever built from a file.
CLASSES: dict[str, type[nn.Module]] = {
    cls.__name__: cls
    for cls in (DecayedDeconvolution, DecayTimeNetwork, MaskNetwork, RestorationNetwork)
}


def save_weights(model: nn.Module, path: PathLike, overwrite: bool = False) -> None:
    name = type(model).__name__
    if name not in CLASSES:
        raise TypeError(f"cannot save a {name}; the classes that can be are {', '.join(CLASSES)}")
    header = {"kind": "weights", "version": VERSION, "class": name, "settings": model.settings}
    save_tensors(path, model.state_dict(), header, overwrite)


def load_weights(path: PathLike) -> Any:
    """The module that was saved, on the CPU and in evaluation mode. It runs at any rate."""
    tensors, header = load_tensors(path, "weights", VERSION, REMEDY)
    try:
        # Building a module draws initial values, which must not disturb the caller's seed.
        with torch.random.fork_rng(devices=[]):
            model = CLASSES[header["class"]](**header["settings"])
        model.load_state_dict(tensors)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileError(path, f"does not match a model of this version; {REMEDY}") from error
    return model.eval()
