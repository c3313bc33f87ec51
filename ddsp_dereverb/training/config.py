"""Composing Hydra configs from command-line overrides, with plain messages for mistakes."""

import copy
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import yaml
from hydra import version
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from omegaconf.errors import OmegaConfBaseException

from ddsp_dereverb.errors import FileError, InputError, Message
from ddsp_dereverb.io.atomic import atomic_file
from ddsp_dereverb.io.text import open_text
from ddsp_dereverb.own_code import root_cause
from ddsp_dereverb.resources import shipped
from ddsp_dereverb.training.run_folder import register_resolvers
from ddsp_dereverb.training.targets import build, build_partial
from ddsp_dereverb.training.unused import refuse_unknown_keys

__all__ = ["build", "build_partial", "compose"]

# Values of these keys are paths, which may hold characters that Hydra's grammar reserves.
SOUNDS = ("speech", "extra_speech", "singing", "backgrounds", "drums", "noises", "rooms")
RECORDINGS = ("takes", "pairs", "folder", "scene.recorded", "scene.played")
PATH_KEYS = {"run_dir", "init", "room", "hydra.run.dir", "hydra.sweep.dir"}
PATH_KEYS |= {f"data.{name}" for name in SOUNDS + RECORDINGS}


def quote_path(override: str) -> str:
    key, _, value = override.partition("=")
    if key in PATH_KEYS and value and os.path.exists(path := os.path.expanduser(value)):  # noqa: PTH110, PTH111
        return f"{key}={QuotedString(str(Path(path)), Quote.double).with_quotes()}"
    return override


def explain(error: Exception) -> InputError:
    if isinstance(error, MissingConfigException) and error.options:
        choices = ", ".join(error.options)
        plugin = str(error.missing_cfg_file).startswith(("hydra/launcher", "hydra/sweeper"))
        cause = f"there is no config {error.missing_cfg_file}"
        remedy = f"{'install its Hydra plugin, or ' * plugin}choose from {choices}"
        return InputError(Message("no_such_config", cause, remedy))
    problem = " ".join(str(error).splitlines()[:1]).rstrip(".:")
    cause = str(root_cause(error)).partition("\n")[0].rstrip(".")
    if cause not in problem:
        problem += f" ({cause})"
    return InputError(Message("bad_config", problem, "check the keys and their values"))


def parse(overrides: Sequence[str]) -> list[Override]:
    """`glob(*)` needs the configs, so it works only within `opened`."""
    loader = GlobalHydra().config_loader() if GlobalHydra().is_initialized() else None
    return OverridesParser.create(loader).parse_overrides(list(map(quote_path, overrides)))


def expand(overrides: Sequence[str], multirun: bool) -> list[list[str]]:
    """One list of overrides per run: every combination of the values that are swept."""
    parsed = parse(overrides)
    if multirun:
        return BasicSweeper.split_arguments(parsed, None)[0]
    if swept := [each.input_line for each in parsed if each.is_sweep_override()]:
        cause = f"{swept[0]} gives several values"
        raise InputError(Message("several_values", cause, "pass `multirun=True` to run each"))
    return [[str(each.input_line) for each in parsed]]


def plain_yaml(path: Path) -> str:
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
    return "".join(f"{line}\n" for line in text.splitlines() if line != "---")


@contextmanager
def readable(folder: Path) -> Iterator[Path]:
    """The folder, or a copy of it if Hydra would misread a file."""
    if not folder.is_dir():
        remedy = "give the folder that holds experiment/"
        raise FileError(folder, Message("no_such_folder", "is not a folder", remedy))
    texts = {path: plain_yaml(path).encode() for path in folder.rglob("*.yaml")}
    if all(text.split() == path.read_bytes().split() for path, text in texts.items()):
        yield folder.absolute()
        return
    # Jobs on other machines read it too, and they share the working folder but not /tmp.
    shared = Path.cwd() if os.access(".", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix=".configs-", dir=shared) as own:
        for path, text in texts.items():
            with atomic_file(Path(own, path.relative_to(folder))) as file:
                file.write(text)
        yield Path(own)


@contextmanager
def opened(name: str, config_dir: Path | None = None) -> Iterator[Hydra]:
    """Hydra as `@hydra.main` sets it up, without its argument parser and its tracebacks.

    The files of `config_dir` come before the shipped ones.
    """
    register_resolvers()
    if version.__version__.startswith("1.3"):
        version.setbase("1.3")
    search = create_config_search_path(str(shipped("configs")))
    with ExitStack() as stack:
        if own := config_dir and stack.enter_context(readable(config_dir)):
            search.prepend("command-line", f"file://{own}")
        stack.callback(setattr, HydraConfig(), "cfg", HydraConfig().cfg)
        stack.callback(setattr, GlobalHydra(), "hydra", GlobalHydra().hydra)
        GlobalHydra().clear()
        try:
            yield Hydra.create_main_hydra2(name, search)
        except (HydraException, OmegaConfBaseException) as error:
            message = explain(error).message
            if own:
                message = message.but(cause=message.cause.replace(str(own), str(config_dir)))
            raise InputError(message) from error


def controller(hydra: Hydra, name: str, overrides: Sequence[str]) -> DictConfig:
    """The config that chooses the mode, launcher and sweeper. It leaves out swept values."""
    return hydra.compose_config(name, list(map(quote_path, overrides)), RunMode.MULTIRUN)


def is_saved_run(name: str, config_dir: Path | None) -> bool:
    if config_dir is None or name.removesuffix(".yaml") != "config":
        return False
    return any((config_dir / each).exists() for each in (".hydra", "last.ckpt", "items.csv"))


def completed(
    hydra: Hydra, name: str, overrides: Sequence[str], config_dir: Path | None = None
) -> list[str]:
    """Quoted, and with our folders for a main config of the user's, such as a saved one."""
    keys = {each.partition("=")[0].lstrip("+") for each in overrides}
    if is_saved_run(name, config_dir) and "run_dir" not in keys:
        # Its config names the folder that it was saved in, which may since have been copied.
        chosen = keys & {"hydra.run.dir", "hydra.sweep.dir"}
        overrides = [f"run_dir={'null' if chosen else config_dir}", *overrides]
    if name not in ("train", "evaluate"):
        chosen_output = controller(hydra, name, overrides).hydra.runtime.choices["hydra/output"]
        overrides = ["hydra/output=run_folder"] * (chosen_output == "default") + [*overrides]
    if name == "evaluate" and any(each.split("=")[0] == "~experiment" for each in overrides):
        overrides = [*overrides, "own_files@_global_=none"]  # it is named after the experiment
    return list(map(quote_path, overrides))


def output_folder(config: DictConfig, multirun: bool) -> Path:
    """Where Hydra puts a job, given the node `hydra`."""
    return Path(config.sweep.dir, str(config.sweep.subdir)) if multirun else Path(config.run.dir)


def anchor_inputs(config: DictConfig, start: Path) -> None:
    """Keep relative paths meaning what they meant before Hydra changed the working folder."""

    def anchored(value: object) -> object:
        found = isinstance(value, str) and value and (start / value).exists()
        return str(start / str(value)) if found else value

    for key in (PATH_KEYS - {"run_dir"}) | {"model.network", "model.music"}:
        value = OmegaConf.select(config, key, default=None)
        if isinstance(value, str):
            OmegaConf.update(config, key, anchored(value))
        elif OmegaConf.is_list(value):
            OmegaConf.update(config, key, list(map(anchored, value)))


def settle(config: DictConfig, multirun: bool) -> None:
    """Resolve the config of the job that Hydra has set up, and make `run_dir` its folder."""
    job = HydraConfig.get()
    folder = Path(job.runtime.output_dir)
    refuse_unknown_keys(config, resuming=(folder / "config.yaml").exists())
    OmegaConf.resolve(config)
    if job.job.chdir:
        anchor_inputs(config, Path(job.runtime.cwd))
    if config.run_dir:
        wanted = Path(os.path.normpath(Path(job.runtime.cwd, config.run_dir)))
        if wanted != folder and not (multirun and folder.is_relative_to(wanted)):
            other = "hydra.sweep.dir" if multirun else "hydra.run.dir"
            cause = f"run_dir and {other} name different folders"
            raise InputError(Message("bad_setting", cause, "give one of them"))
    as_given = output_folder(job, multirun)  # type: ignore[arg-type]
    config.run_dir = str(as_given if as_given.absolute() == folder else folder)


def job_configs(
    hydra: Hydra, name: str, overrides: Sequence[str], multirun: bool
) -> Iterator[DictConfig]:
    """What Hydra's basic sweeper would hand to each job. Nothing is written."""
    if multirun:
        swept = controller(hydra, name, overrides).hydra.sweeper.get("params") or {}
        overrides = [*(f"{key}={values}" for key, values in swept.items()), *overrides]
    for number, run in enumerate(expand(overrides, multirun)):
        whole = hydra.compose_config(name, run, RunMode.RUN)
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


def compose(
    name: str, overrides: Sequence[str], config_dir: Path | None = None, multirun: bool = False
) -> list[DictConfig]:
    """The resolved config of each run. `config_dir` adds a user's own groups and experiments."""
    with opened(name, config_dir) as hydra:
        overrides = completed(hydra, name, overrides, config_dir)
        several = len(expand(overrides, multirun)) > 1
        return list(job_configs(hydra, name, overrides, several))


def with_manifests(
    name: str, overrides: Sequence[str], config_dir: Path | None, manifests: Sequence[Path]
) -> tuple[str, ...]:
    """The manifests as the main audio of the data: its dry speech, or its recordings."""
    with opened(name, config_dir) as hydra:
        master = controller(hydra, name, completed(hydra, name, overrides, config_dir))
        key = "data.folder" if "folder" in master.get("data", ()) else "data.speech"
    if any(each.lstrip("+").partition("=")[0] == key for each in overrides):
        cause = f"{key} is given beside a manifest that would take its place"
        raise InputError(Message("bad_setting", cause, f"list both, as {key}=[DIR,FILE]"))
    paths = [QuotedString(str(path), Quote.double).with_quotes() for path in manifests]
    return (*overrides, f"{key}={paths[0]}" if len(paths) == 1 else f"{key}=[{','.join(paths)}]")
