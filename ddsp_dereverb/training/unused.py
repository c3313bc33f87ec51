"""Finding settings that nothing would read."""

import difflib
import functools
import re
from collections.abc import Iterable
from pathlib import Path

import yaml
from omegaconf import DictConfig, OmegaConf

from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.resources import shipped

# Arguments of Lightning's trainer that come from elsewhere in the config.
SET_ELSEWHERE = {
    "max_epochs": "epochs=N",
    "default_root_dir": "run_dir=DIR",
    "logger": "logger=NAME or ~logger",
    "callbacks": "+callbacks.NAME._target_=CLASS",
}


@functools.cache
def keys_of(path: Path) -> set[str]:
    """Those that a shipped file sets, and the groups that it chooses from."""
    content = yaml.safe_load(path.read_text("utf-8"))
    groups = [entry for entry in content.pop("defaults", []) if isinstance(entry, dict)]
    return {*content, *(group for entry in groups for group in entry)}


def refuse_others(config: DictConfig, place: str, known: Iterable[str], text: str) -> None:
    for key in OmegaConf.select(config, place) or ():
        name = f"{place}.{key}".lstrip(".")
        # A key of the user's own is in use if another value refers to it.
        referred = re.search(rf"\$\{{[^}}]*\b{re.escape(str(key))}\b", text)
        if key not in known and not referred:
            close = difflib.get_close_matches(str(key), known, 1)
            hint = f"did you mean {close[0]}?" if close else "remove it"
            raise InputError(Message("unused", f"nothing reads the setting {name}", hint))


def refuse_unknown_keys(config: DictConfig, resuming: bool = False) -> None:
    """Hydra lets `+KEY=VALUE` add anything. Classes refuse what they do not take themselves."""
    if "experiment" in config:
        cause = "the experiment sets nothing"
        remedy = "start its file with: # @package _global_"
        raise InputError(Message("bad_config_file", cause, remedy))
    for key, remedy in SET_ELSEWHERE.items():
        if key in config.get("trainer", {}):
            cause = f"trainer.{key} has a setting of its own"
            raise InputError(Message("bad_setting", cause, f"give {remedy}"))
    # Its saved config is resolved, and so no longer shows what refers to a key of the user's.
    if resuming:
        return
    configs, text = shipped("configs"), str(OmegaConf.to_container(config))
    primary = "train.yaml" if "model" in config else "evaluate.yaml"
    refuse_others(config, "", keys_of(configs / primary), text)
    data = {key for path in configs.glob("data/*.yaml") for key in keys_of(path)}
    refuse_others(config, "data", data, text)
    for name, term in (config.get("loss") or {}).items():
        if not isinstance(term, DictConfig) or not {"weight", "loss"} <= set(term):
            cause = f"loss.{name} is not a term"
            raise InputError(Message("bad_setting", cause, "give it a weight, and a loss._target_"))
        refuse_others(config, f"loss.{name}", ("weight", "loss", "lr"), text)
