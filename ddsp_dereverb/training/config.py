"""Composing Hydra configs from command-line overrides, with plain messages for mistakes."""

import copy
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import ConfigCompositionException, HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, open_dict, read_write
from omegaconf.errors import OmegaConfBaseException

from ddsp_dereverb.errors import FileError, InputError, Message, bad_setting
from ddsp_dereverb.io.atomic import atomic_file
from ddsp_dereverb.io.text import open_text
from ddsp_dereverb.resources import root_cause, shipped
from ddsp_dereverb.training.jobs import PATH_KEYS, output_folder, register_resolvers, settle
from ddsp_dereverb.training.targets import build, build_partial

__all__ = ["build", "build_partial", "compose"]


def given(overrides: Sequence[str]) -> dict[str, str]:
    """The text of each key's value."""
    return dict(each.lstrip("+").partition("=")[::2] for each in overrides)


def quoted(path: Path) -> str:
    """A path may hold characters that Hydra's grammar reserves."""
    return QuotedString(str(path), Quote.double).with_quotes()


def quote_path(override: str) -> str:
    """Of a path that exists, or that Hydra would take for a number, as in `run_dir=2`."""
    key, _, value = override.partition("=")
    path = os.path.expanduser(value)  # noqa: PTH111
    if key in PATH_KEYS and (os.path.exists(path) or re.fullmatch(r"[\d_.]+", path)):  # noqa: PTH110
        return f"{key}={quoted(Path(path))}"
    return override


def explain(error: Exception) -> Message:
    if isinstance(error, MissingConfigException) and error.options:
        plugin = str(error.missing_cfg_file).startswith(("hydra/launcher", "hydra/sweeper"))
        remedy = f"{'install its Hydra plugin, or ' * plugin}choose from {', '.join(error.options)}"
        return Message("no_such_config", f"there is no config {error.missing_cfg_file}", remedy)
    problem = str(error).partition("\n")[0].rstrip(".:")
    cause = str(root_cause(error)).partition("\n")[0].rstrip(".")
    problem += f" ({cause})" * (cause not in problem)
    return Message("bad_config", problem, "check the keys and their values")


def plain_yaml(path: Path) -> bytes:
    """Hydra misses a `# @package` line behind a byte-order mark or `---`, and reads no UTF-16."""
    with open_text(path) as file:
        text = file.read()
    try:
        yaml.safe_load(text)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        problem = Message("bad_config_file", f"is not valid YAML{where}", "check the spaces there")
        raise FileError(path, problem) from error
    return "".join(f"{line}\n" for line in text.splitlines() if line != "---").encode()


def readable(folder: Path, stack: ExitStack) -> Path:
    """The folder, or if Hydra would misread a file, a copy that lasts as long as `stack`."""
    if not folder.is_dir():
        remedy = "give the folder that holds experiment/"
        raise FileError(folder, "no_such_folder", "is not a folder", remedy)
    texts = {path: plain_yaml(path) for path in folder.rglob("*.yaml")}
    if all(text.split() == path.read_bytes().split() for path, text in texts.items()):
        return folder.absolute()
    # Jobs on other machines read it too, and they share the working folder but not /tmp.
    shared = Path.cwd() if os.access(".", os.W_OK) else None
    own = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".configs-", dir=shared)))
    for path, text in texts.items():
        with atomic_file(own / path.relative_to(folder)) as file:
            file.write(text)
    return own


def load_once(loader: ConfigLoader, last: dict[str, Any], *what: Any, **how: Any) -> DictConfig:
    """Keeps the `last` result of `load_configuration`, as one run asks for it three times."""
    if (asked := repr((what, how))) != last.get("asked"):
        last.update(config=type(loader).load_configuration(loader, *what, **how), asked=asked)
    return copy.deepcopy(last["config"])


@dataclass
class Request:
    """The main config `name` with its `overrides`, and the Hydra that composes them."""

    hydra: Hydra
    name: str
    overrides: list[str]

    def controller(self) -> DictConfig:
        """The config that chooses the mode, launcher and sweeper. It leaves out swept values."""
        with suppress(ConfigCompositionException):
            return self.hydra.compose_config(self.name, self.overrides, RunMode.RUN)
        return self.hydra.compose_config(self.name, self.overrides, RunMode.MULTIRUN)

    def add_manifests(self, manifests: Sequence[Path]) -> None:
        """As the main audio of the data: its dry speech, or its recordings."""
        key = "data.folder" if "folder" in self.controller().get("data", ()) else "data.speech"
        if key in given(self.overrides):
            cause = f"{key} is given beside a manifest that would take its place"
            raise bad_setting(cause, f"list both, as {key}=[DIR,FILE]")
        paths = ",".join(map(quoted, manifests))
        self.overrides.append(f"{key}={paths}" if len(manifests) == 1 else f"{key}=[{paths}]")

    def runs(self, multirun: bool) -> list[list[str]]:
        """The overrides of each job: every combination of the values that are swept."""
        params = (multirun and self.controller().hydra.sweeper.get("params")) or {}
        overrides = [*(f"{key}={values}" for key, values in params.items()), *self.overrides]
        parsed = OverridesParser.create(self.hydra.config_loader).parse_overrides(overrides)
        if multirun:
            return BasicSweeper.split_arguments(parsed, None)[0]
        if swept := [each.input_line for each in parsed if each.is_sweep_override()]:
            cause = f"{swept[0]} gives several values"
            raise InputError("several_values", cause, "pass `multirun=True` to run each")
        return [overrides]

    def jobs(self, runs: list[list[str]], multirun: bool) -> Iterator[DictConfig]:
        """What Hydra's basic sweeper would hand to each job. Nothing is written."""
        for number, run in enumerate(runs):
            whole = self.hydra.compose_config(self.name, run, RunMode.RUN)
            whole.hydra.job.num, whole.hydra.job.id = number, str(number)
            HydraConfig().set_config(whole)
            folder = os.path.abspath(output_folder(whole.hydra, multirun))  # noqa: PTH100
            with read_write(whole.hydra.runtime):
                whole.hydra.runtime.output_dir = folder
            HydraConfig().set_config(whole)
            config = copy.deepcopy(whole)
            with open_dict(config):
                del config["hydra"]
            settle(config, multirun)
            yield config

    def configs(self, multirun: bool) -> list[DictConfig]:
        runs = self.runs(multirun)
        return list(self.jobs(runs, len(runs) > 1))


def completed(hydra: Hydra, name: str, overrides: Sequence[str], folder: Path | None) -> Request:
    """Quoted, and with our folders for a main config of the user's, such as a saved one."""
    keys = given(overrides).keys()
    is_run = folder and any((folder / x).exists() for x in (".hydra", "last.ckpt", "items.csv"))
    if is_run and name.removesuffix(".yaml") == "config" and "run_dir" not in keys:
        # Its config names the folder that it was saved in, which may since have been copied.
        chosen = keys & {"hydra.run.dir", "hydra.sweep.dir"}
        overrides = [f"run_dir={'null' if chosen else folder}", *overrides]
    request = Request(hydra, name, list(map(quote_path, overrides)))
    is_ours = name in ("train", "evaluate")
    if not is_ours and request.controller().hydra.runtime.choices["hydra/output"] == "default":
        request.overrides.insert(0, "hydra/output=run_folder")
    if name == "evaluate" and "~experiment" in keys:
        request.overrides.append("own_files@_global_=none")  # it is named after the experiment
    return request


@contextmanager
def opened(
    name: str, overrides: Sequence[str], config_dir: Path | None, job: str = ""
) -> Iterator[Request]:
    """Hydra as `@hydra.main` sets it up, without its argument parser and its tracebacks.

    The files of `config_dir` come before the shipped ones.
    """
    register_resolvers()
    if version.__version__.startswith("1.3"):
        version.setbase("1.3")
    search = create_config_search_path(str(shipped("configs")))
    with ExitStack() as stack:
        if own := config_dir and readable(config_dir, stack):
            search.prepend("command-line", f"file://{own}")
        stack.callback(setattr, HydraConfig(), "cfg", HydraConfig().cfg)
        stack.callback(setattr, GlobalHydra(), "hydra", GlobalHydra().hydra)
        GlobalHydra().clear()
        try:
            hydra = Hydra.create_main_hydra2(job or name, search)
            loader: Any = hydra.config_loader
            loader.load_configuration = partial(load_once, loader, {})
            yield completed(hydra, name, overrides, config_dir)
        except (HydraException, OmegaConfBaseException) as error:
            message = explain(error)
            cause = message.cause.replace(str(own), str(config_dir))
            raise InputError(message.but(cause=cause)) from error


def compose(
    name: str, overrides: Sequence[str], config_dir: Path | None = None, multirun: bool = False
) -> list[DictConfig]:
    """The resolved config of each run. `config_dir` adds a user's own groups and experiments."""
    with opened(name, overrides, config_dir) as request:
        return request.configs(multirun)
