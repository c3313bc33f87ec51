"""Settling a job's config: the folder that it runs in, and the settings that nothing would read."""

import difflib
import functools
import hashlib
import inspect
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ddsp_dereverb.errors import FileError, InputError, bad_setting
from ddsp_dereverb.io.atomic import atomic_path
from ddsp_dereverb.resources import shipped

SOUNDS = ("speech", "extra_speech", "singing", "backgrounds", "drums", "noises", "rooms")
RECORDINGS = ("takes", "pairs", "folder", "scene.recorded", "scene.played")
PATH_KEYS = {"run_dir", "init", "room", "hydra.run.dir", "hydra.sweep.dir"}
PATH_KEYS |= {f"data.{name}" for name in SOUNDS + RECORDINGS}
# These may change between the start of a run and its resumption.
FREE_KEYS = {"run_dir", "trainer", "logger", "callbacks", "workers", "trust", "hydra"}
FREE_KEYS |= {"epochs", "minutes", "patience", "margin"}
# Keys that earlier releases lacked. They count only when they are set.
ADDED_KEYS = ("room", "baseline")
# A class counts under the path that it was released with, so moving it changes no run's identity.
RELEASED_TARGETS = {
    f"ddsp_dereverb.training.scenes.{name}": f"ddsp_dereverb.training.calibration_scenes.{name}"
    for name in ("Calibrated", "LabelledDecay", "Paired")
}
# Arguments of Lightning's trainer that come from elsewhere in the config.
SET_ELSEWHERE = {
    "max_epochs": "epochs=N",
    "default_root_dir": "run_dir=DIR",
    "logger": "logger=NAME or ~logger",
    "callbacks": "+callbacks.NAME._target_=CLASS",
}


def setting(config: DictConfig, key: Any) -> Any:
    """Its value, or its text where it depends on the folder that is still to be named."""
    try:
        value = config[key]
        return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
    except OmegaConfBaseException:
        return OmegaConf.to_container(config)[key]  # type: ignore[index]


def identity(config: DictConfig) -> str:
    keys = [str(key) for key in config if key not in FREE_KEYS]
    fixed = {key: setting(config, key) for key in keys if key not in ADDED_KEYS or config[key]}
    text = OmegaConf.to_yaml(fixed, sort_keys=True)
    text = re.sub(r"(?<=_target_: )\S+", lambda path: RELEASED_TARGETS.get(path[0], path[0]), text)
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def is_default(config: DictConfig, key: str) -> bool:
    """Whether `dir` or `subdir` of `hydra.sweep` is left to the resolvers here."""
    sweep: Any = OmegaConf.to_container(config.hydra.sweep)
    return sweep[key] in ("${sweep_folder:}", "${job_folder:}")


def run_folder(_root_: DictConfig) -> str:
    return str(_root_.run_dir or f"runs/{_root_.name}-{identity(_root_)}")


def sweep_folder(_root_: DictConfig) -> str:
    return str(_root_.run_dir or "runs")


def job_folder(_root_: DictConfig) -> str:
    """Jobs are numbered in a folder that the user chose, and named by their settings otherwise."""
    is_chosen = _root_.run_dir or not is_default(_root_, "dir")
    return str(_root_.hydra.job.num) if is_chosen else run_folder(_root_).removeprefix("runs/")


def register_resolvers() -> None:
    # OmegaConf 2.4 gave `register_new_resolver` the name that its older form had.
    older = "replace" not in inspect.signature(OmegaConf.register_resolver).parameters
    register: Any = OmegaConf.register_new_resolver if older else OmegaConf.register_resolver
    for resolver in (run_folder, sweep_folder, job_folder):
        register(resolver.__name__, resolver, replace=True)


def output_folder(config: Any, multirun: bool) -> Path:
    """Where Hydra puts a job, given the node `hydra`."""
    return Path(config.sweep.dir, str(config.sweep.subdir)) if multirun else Path(config.run.dir)


def check_folder(config: DictConfig) -> Path:
    """The run's folder. Another run's is refused."""
    folder = Path(run_folder(config))
    if (saved := folder / "config.yaml").exists():
        earlier = OmegaConf.load(saved)
        if not isinstance(earlier, DictConfig) or identity(earlier) != identity(config):
            cause = "holds a run with other settings"
            raise FileError(folder, "other_run", cause, "choose another run_dir")
    return folder


def claim_folder(config: DictConfig) -> Path:
    """Make the run's folder and save the config in it. Another run's folder is refused."""
    folder = check_folder(config)
    with atomic_path(folder / "config.yaml", overwrite=True) as path:
        OmegaConf.save(config, path)
    return folder


@functools.cache
def shipped_keys(pattern: str) -> set[str]:
    """Those that some shipped files set, and the groups that they choose from."""
    files = [yaml.safe_load(path.read_bytes()) for path in shipped("configs").glob(pattern)]
    groups = [x for file in files for x in file.pop("defaults", []) if isinstance(x, dict)]
    return set().union(*files, *groups)


def refuse_unknown_keys(config: DictConfig) -> None:
    """Hydra lets `+KEY=VALUE` add anything. Classes refuse what they do not take themselves."""
    text = str(OmegaConf.to_container(config))

    def refuse_others(place: str, known: Iterable[str]) -> None:
        for key in map(str, OmegaConf.select(config, place) or ()):
            # A key of the user's own is in use if another value refers to it.
            if key not in known and not re.search(rf"\$\{{[^}}]*\b{re.escape(key)}\b", text):
                name, close = f"{place}.{key}".lstrip("."), difflib.get_close_matches(key, known, 1)
                hint = f"did you mean {close[0]}?" if close else "remove it"
                raise InputError("unused", f"nothing reads the setting {name}", hint)

    refuse_others("", shipped_keys("train.yaml" if "model" in config else "evaluate.yaml"))
    refuse_others("data", shipped_keys("data/*.yaml"))
    for name, term in (config.get("loss") or {}).items():
        if not isinstance(term, DictConfig) or not {"weight", "loss"} <= set(term):
            raise bad_setting(f"loss.{name} is not a term", "give it a weight, and a loss._target_")
        refuse_others(f"loss.{name}", ("weight", "loss", "lr"))


def anchored(value: Any, start: Path) -> Any:
    """Keep relative paths meaning what they meant before Hydra changed the working folder."""
    if OmegaConf.is_list(value):
        return [anchored(each, start) for each in value]
    return str(start / value) if isinstance(value, str) and (start / value).exists() else value


def settle(config: DictConfig, multirun: bool) -> None:
    """Check and resolve the config of the job that Hydra has set up. `run_dir` gets its folder."""
    job = HydraConfig.get()
    start, folder = Path(job.runtime.cwd), Path(job.runtime.output_dir)
    if "experiment" in config:
        remedy = "start its file with: # @package _global_"
        raise InputError("bad_config_file", "the experiment sets nothing", remedy)
    for key, remedy in SET_ELSEWHERE.items():
        if key in config.get("trainer", {}):
            raise bad_setting(f"trainer.{key} has a setting of its own", f"give {remedy}")
    # A saved config is resolved, and so no longer shows what refers to a key of the user's.
    if not (folder / "config.yaml").exists():
        refuse_unknown_keys(config)
    OmegaConf.resolve(config)
    for key in (PATH_KEYS - {"run_dir"}) | {"model.network", "model.music"}:
        if job.job.chdir and (value := OmegaConf.select(config, key)):
            OmegaConf.update(config, key, anchored(value, start))
    wanted = Path(os.path.normpath(start / (config.run_dir or folder)))
    if wanted != folder and not (multirun and folder.is_relative_to(wanted)):
        other = "hydra.sweep.dir" if multirun else "hydra.run.dir"
        raise bad_setting(f"run_dir and {other} name different folders", "give one of them")
    as_given = output_folder(job, multirun)
    config.run_dir = str(as_given if as_given.absolute() == folder else folder)
