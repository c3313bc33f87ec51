"""Building the module that a weights file describes, from no code but ours and what is trusted."""

import functools
import pkgutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.own_code import find_beside_user

Trusted = str | Callable[..., Any]
Trust = Trusted | Sequence[Trusted]
Known = Mapping[str, Callable[..., Any]]
PUBLIC_MODULES = ("dereverb", "networks", "dsp", "acoustics", "pretrained", "io")


def full_name(maker: Callable[..., Any]) -> str:
    return f"{maker.__module__}.{maker.__qualname__}"


def names_in(node: Any) -> Iterator[str]:
    """Every `_target_`. As in a config, a setting can be a module with settings of its own."""
    if isinstance(node, dict):
        if "_target_" in node:
            yield str(node["_target_"])
        node = list(node.values())
    for part in node if isinstance(node, list) else ():
        yield from names_in(part)


def find(name: str, trust: Sequence[Trusted], ours: Known) -> Trusted | None:
    package, short = name.partition(".")[0], name.rpartition(".")[2]
    if package in (name, "ddsp_dereverb") and short in ours:
        return ours[short]
    if package in sys.stdlib_module_names:
        cause = f"names {name}, which is no model"
        raise InputError(Message("not_a_model", cause, "do not use this file"))
    if name in trust:
        return name
    # A class that is handed over may have been saved under another module's name.
    given = [each for each in trust if not isinstance(each, str) and each.__name__ == short]
    return next((each for each in given if full_name(each) == name), given[0] if given else None)


def imported(name: Trusted) -> Callable[..., Any]:
    if not isinstance(name, str):
        return name
    find_beside_user(name)
    module, _, attribute = name.rpartition(".")
    # Without the colon, an error within a submodule would pass for a missing attribute.
    spellings, errors = [f"{module}:{attribute}", name], []
    if name.startswith("ddsp_dereverb."):  # an earlier release may have had it in another module
        spellings += [f"ddsp_dereverb.{home}:{attribute}" for home in PUBLIC_MODULES]
    for spelling in spellings:
        try:
            return cast(Callable[..., Any], pkgutil.resolve_name(spelling))
        except (ImportError, AttributeError, ValueError) as error:
            errors.append(error)
    cause = f"needs {name}, which cannot be imported ({errors[0]})"
    remedy = "install it, or work in the folder that holds its module"
    raise InputError(Message("missing_code", cause, remedy)) from errors[0]


def rebuild(description: dict[str, Any], trust: Trust, ours: Known) -> Any:
    """Call `_target_` with the other keys. Nothing is imported unless every name is allowed."""
    allowed = [trust] if isinstance(trust, str) or callable(trust) else list(trust)
    found = {name: find(name, allowed, ours) for name in names_in(description)}
    if unknown := [name for name, maker in found.items() if maker is None]:
        cause = f"needs code other than our own models ({' and '.join(unknown)})"
        remedy = f"if you trust that, give `trust={unknown}`"
        details = {"names": ",".join(unknown), "options": "--trust " + " --trust ".join(unknown)}
        raise InputError(Message("untrusted", cause, remedy, **details))
    makers = {name: imported(maker) for name, maker in found.items() if maker}

    def make(node: Any) -> Any:
        if isinstance(node, list):
            return [make(part) for part in node]
        if not isinstance(node, dict):
            return node
        settings = {key: make(value) for key, value in node.items()}
        if "_target_" not in node:
            return settings
        settings.pop("_convert_", None)
        maker, later = makers[settings.pop("_target_")], settings.pop("_partial_", False)
        call = functools.partial(maker, *settings.pop("_args_", ()), **settings)
        return call if later else call()

    return make(description)
