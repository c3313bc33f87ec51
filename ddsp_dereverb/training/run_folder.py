"""The folder that holds a run's config and results."""

import hashlib
import inspect
import re
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import atomic_path

# These may change between the start of a run and its resumption.
FREE_KEYS = {"run_dir", "trainer", "logger", "callbacks", "workers", "trust"}
FREE_KEYS |= {"epochs", "minutes", "patience", "margin"}
# Keys that earlier releases lacked. They count only when they are set.
ADDED_KEYS = ("room", "baseline")
# A class counts under the path that it was released with, so moving it changes no run's identity.
RELEASED_TARGETS = {
    f"ddsp_dereverb.training.scenes.{name}": f"ddsp_dereverb.training.calibration_scenes.{name}"
    for name in ("Calibrated", "LabelledDecay", "Paired")
}


def setting(config: DictConfig, key: str) -> Any:
    """Its value, or its text where it depends on the folder that is still to be named."""
    raw: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, key))
    try:
        value = config[key]
        return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
    except OmegaConfBaseException:
        return raw[key]


def identity(config: DictConfig) -> str:
    keys = [str(key) for key in config if key not in (*FREE_KEYS, "hydra")]
    fixed = {key: setting(config, key) for key in keys if key not in ADDED_KEYS or config[key]}
    text = OmegaConf.to_yaml(fixed, sort_keys=True)
    text = re.sub(r"(?<=_target_: )\S+", lambda path: RELEASED_TARGETS.get(path[0], path[0]), text)
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def run_folder(_root_: DictConfig) -> str:
    return str(_root_.run_dir or f"runs/{_root_.name}-{identity(_root_)}")


def sweep_folder(_root_: DictConfig) -> str:
    return str(_root_.run_dir or "runs")


def is_default(config: DictConfig, key: str) -> bool:
    """Whether `dir` or `subdir` of `hydra.sweep` is left to the resolvers here."""
    sweep: Any = OmegaConf.to_container(config.hydra.sweep)
    return sweep[key] in ("${sweep_folder:}", "${job_folder:}")


def job_folder(_root_: DictConfig) -> str:
    """Jobs are numbered in a folder that the user chose, and named by their settings otherwise."""
    if not is_default(_root_, "dir") or _root_.run_dir:
        return str(_root_.hydra.job.num)
    return f"{_root_.name}-{identity(_root_)}"


def register_resolvers() -> None:
    # OmegaConf 2.4 gave `register_new_resolver` the name that its older form had.
    older = "replace" not in inspect.signature(OmegaConf.register_resolver).parameters
    register: Any = OmegaConf.register_new_resolver if older else OmegaConf.register_resolver
    for resolver in (run_folder, sweep_folder, job_folder):
        register(resolver.__name__, resolver, replace=True)


def check_folder(config: DictConfig) -> Path:
    """The run's folder. Another run's is refused."""
    folder = Path(run_folder(config))
    saved = folder / "config.yaml"
    if saved.exists():
        earlier = OmegaConf.load(saved)
        if not isinstance(earlier, DictConfig) or identity(earlier) != identity(config):
            cause = "holds a run with other settings"
            raise FileError(folder, Message("other_run", cause, "choose another run_dir"))
    return folder


def claim_folder(config: DictConfig) -> Path:
    """Make the run's folder and save the config in it. Another run's folder is refused."""
    folder = check_folder(config)
    with atomic_path(folder / "config.yaml", overwrite=True) as path:
        OmegaConf.save(config, path)
    return folder
