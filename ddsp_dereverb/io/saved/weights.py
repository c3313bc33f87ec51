"""Trained parameters as safetensors that name their class, its settings and a version."""

import inspect
import json
from typing import Any

import torch
from torch import Tensor, nn

from ddsp_dereverb import dereverb, networks
from ddsp_dereverb.errors import FileError, InputError, Message
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.saved.classes import Trust, full_name, rebuild
from ddsp_dereverb.io.saved.tensors import Format
from ddsp_dereverb.simulation.parametric import ParametricRoom

WEIGHTS = Format("weights", 1, "give a file that `save_weights` or a training run wrote")
# Only these are built from a file, unless the user trusts another by name.
OURS = (
    *(dereverb.DecayedDeconvolution, dereverb.MAR, dereverb.RestoringChain, ParametricRoom),
    *(networks.DecayTimeNetwork, networks.LiveNetwork, networks.MaskNetwork),
    *(networks.MusicNetwork, networks.RestorationNetwork),
)
CLASSES: dict[str, type[nn.Module]] = {cls.__name__: cls for cls in OURS}
OPEN_ENDED = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def save_weights(
    model: nn.Module,
    path: PathLike,
    overwrite: bool = False,
    settings: dict[str, Any] | None = None,
) -> None:
    """Save any module. For a class of your own, `settings` are the arguments that build it.

    They default to the module's attribute `settings`. A `_target_` among them replaces the class's
    name, as in a config.
    """
    model = getattr(model, "_orig_mod", model)  # what `torch.compile` has wrapped
    cls = type(model)
    if cls in OURS:
        name, settings = cls.__name__, model.settings  # type: ignore[assignment]
    else:
        # Those of our classes describe that class, not what was derived from it.
        if settings is None and not isinstance(model, OURS):
            settings = getattr(model, "settings", None)
        arguments = inspect.signature(cls).parameters.values()
        if settings is None and any(each.kind not in OPEN_ENDED for each in arguments):
            cause = f"cannot save a {cls.__name__} without its arguments"
            remedy = "give settings=, or if it only runs a model, save the model that you gave it"
            raise InputError(Message("unsavable", cause, remedy))
        settings = dict(settings or {})
        name = settings.pop("_target_", full_name(cls))
    header = {"class": name, "settings": settings}
    # As it will be read back, so that the checksum holds for tuples and numbered keys too.
    WEIGHTS.save(path, model.state_dict(), json.loads(json.dumps(header)), overwrite)


def load_state(path: PathLike) -> dict[str, Tensor]:
    """The `state_dict` alone, which needs no code."""
    return WEIGHTS.load(path)[0]


def load_weights(path: PathLike, trust: Trust = ()) -> Any:
    """The module that was saved, on the CPU and in evaluation mode. Ours run at any rate.

    A class from outside this package is imported and built only if `trust` has it or its name.
    """
    tensors, header = WEIGHTS.load(path)
    try:
        name = header["class"]
        if "." not in name and name not in CLASSES:
            raise KeyError(name)
        # Building a module draws initial values, which must not disturb the caller's seed.
        with torch.random.fork_rng(devices=[]):
            model = rebuild(header["settings"] | {"_target_": name}, trust, CLASSES)
        model.load_state_dict(tensors)
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        # The settings are the file's, so advice on them would be of no use.
        if isinstance(error, InputError) and error.code != "bad_setting":
            raise FileError(path, error.message) from error
        if "." in str(header.get("class")):
            cause = " ".join(f"does not fit the present {header['class']} ({error})".split())
            raise FileError(path, Message("other_code", cause, "use the same code")) from error
        raise WEIGHTS.unusable(path, "does not match a model of this version") from error
    return model.eval()
