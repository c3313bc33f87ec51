"""Building what a config's `_target_` names, and what such a config may name."""

import functools
import importlib
import pkgutil
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import hydra
from hydra.errors import InstantiationException
from omegaconf import OmegaConf

from ddsp_dereverb.errors import InputError
from ddsp_dereverb.resources import find_beside_user, names_in, root_cause

# What a named factory may return, and the harmless part of the standard library.
ALWAYS_ALLOWED = (
    *(f"{name}.*" for name in ("ddsp_dereverb", "lightning", "torch", "torchaudio")),
    *(f"builtins.{name}" for name in ("dict", "float", "int", "list", "tuple")),
    "datetime.timedelta",
    "logging.handlers.*",
    "pathlib.Path",
)
# Logging configs have keys of their own.
NAMING_KEYS = ("_target_", "class", "()")
# Where a class of ours is looked for that a saved config names by a path that it has left.
HOMES = ("training.scenes", "dereverb", "networks", "dsp", "metrics.losses", "blind_t60")


def present_path(target: str) -> str:
    package, name = target.partition(".")[0], target.rpartition(".")[2]
    if package != "ddsp_dereverb":
        return target
    with suppress(ImportError, AttributeError, ValueError):
        pkgutil.resolve_name(target)
        return target
    homes = (importlib.import_module(f"{package}.{home}") for home in HOMES)
    return next((f"{home.__name__}.{name}" for home in homes if hasattr(home, name)), target)


def with_present_paths(node: Any, key: Any = None) -> Any:
    if isinstance(node, dict):
        return {key: with_present_paths(value, key) for key, value in node.items()}
    if isinstance(node, list):
        return list(map(with_present_paths, node))
    return present_path(str(node)) if key == "_target_" else node


def allowing(config: Any) -> Any:
    """A context in which Hydra builds from what `config` names, but not the standard library.

    Configs come only from this package, the command line and `--config-dir`, so the user has
    named whatever they hold. Hydra has had an execution whitelist since 1.4.
    """
    names = set(names_in(config, NAMING_KEYS))
    names = {name for name in names if name.split(".")[0] not in sys.stdlib_module_names}
    for name in names:
        find_beside_user(name)
    if not hasattr(hydra.utils, "execution_whitelist"):
        return nullcontext()
    packages = {f"{name.split('.')[0]}.*" for name in names if name[:1].isidentifier()}
    return hydra.utils.execution_whitelist([*ALWAYS_ALLOWED, *names, *packages])


def as_plain(config: Any) -> Any:
    if not OmegaConf.is_config(config):
        return config
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def build(config: Any, **extra: Any) -> Any:
    """The object that a config node describes."""
    plain = with_present_paths(as_plain(config))
    if not isinstance(plain, dict) or "_target_" not in plain:
        problem = f"nothing can be built from {plain}"
        raise InputError("not_a_class", problem, "name a class under _target_")
    try:
        with allowing(plain):
            return hydra.utils.instantiate(plain, _convert_="all", **extra)
    except (InstantiationException, ImportError, TypeError, ValueError) as error:
        # Hydra 1.3 wraps what a constructor raises, and later versions let it through.
        cause = (error.__cause__ if isinstance(error, InstantiationException) else None) or error
        if isinstance(cause, InputError):
            raise cause from None
        problem, code, remedy = str(cause), "bad_config", "check the keys and their values"
        if isinstance(cause, ImportError):
            problem = f"{type(root_cause(cause)).__name__}: {root_cause(cause)}"
            code = "missing_code"
            remedy = "check the name, and that its module is installed or in this folder"
        elif "whitelist" in problem:
            code = "not_a_class"
            remedy = "name the class itself, or wrap the call in a module of your own"
        problem = f"cannot build {plain['_target_']}: {problem}".partition("\n")[0].rstrip(".")
        raise InputError(code, problem, remedy) from error


def _call(config: dict[str, Any], *arguments: Any, **settings: Any) -> Any:
    return build(config, _partial_=True)(*arguments, **settings)


def build_partial(config: Any, **extra: Any) -> Callable[..., Any]:
    """Like `build`, but not yet called: for what needs more arguments, such as an optimiser."""
    return functools.partial(_call, as_plain(config) | extra)  # unlike Hydra's partials, it pickles
