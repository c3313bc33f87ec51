"""Composing Hydra configs from command-line overrides, with plain messages for mistakes."""

import codecs
import functools
import json
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.resources import shipped

# Values of these keys are paths, which may hold characters that Hydra's grammar reserves.
PATH_KEYS = {"run_dir", "init"} | {
    f"data.{name}"
    for name in (
        "speech",
        "rooms",
        "backgrounds",
        "drums",
        "noises",
        "extra_speech",
        "pairs",
        "scene.recorded",
        "scene.played",
    )
}


def quote_path(override: str) -> str:
    key, _, value = override.partition("=")
    if key in PATH_KEYS and value and Path(value).expanduser().exists():
        return f"{key}={json.dumps(str(Path(value).expanduser()), ensure_ascii=False)}"
    return override


def explain(error: Exception) -> InputError:
    if isinstance(error, MissingConfigException) and error.options:
        choices = ", ".join(error.options)
        return InputError(f"there is no config {error.missing_cfg_file}; choose from {choices}")
    problem = " ".join(str(error).splitlines()[:1])
    return InputError(f"{problem.rstrip('.')}; --show-config lists the keys and their values")


def expand(overrides: Sequence[str], multirun: bool) -> list[list[str]]:
    """One list of overrides per run: every combination of the values that are swept."""
    runs: list[list[str]] = [[]]
    for override in OverridesParser.create().parse_overrides(list(map(quote_path, overrides))):
        choices = [str(override.input_line)]
        if override.is_sweep_override():
            if not multirun:
                raise InputError(f"{choices[0]} gives several values; add --multirun to run each")
            key = override.get_key_element()
            choices = [f"{key}={value}" for value in override.sweep_string_iterator()]
        runs = [[*run, choice] for run in runs for choice in choices]
    return runs


def copy_as_utf8(folder: Path, copy: Path) -> None:
    """Hydra misses a `# @package` line behind a byte-order mark or `---`, and reads no UTF-16."""
    if not folder.is_dir():
        raise FileError(folder, "is not a folder; give the folder that holds experiment/")
    for path in folder.rglob("*.yaml"):
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            text = content.decode("utf-16" if wide else "utf-8-sig")
            yaml.safe_load(text)
        except UnicodeError as error:
            raise FileError(path, "is in a legacy encoding; save it as UTF-8") from error
        except yaml.YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            where = f" at line {mark.line + 1}" if mark else ""
            raise FileError(path, f"is not valid YAML{where}; check the spaces there") from error
        target = copy / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(
            "".join(f"{line}\n" for line in text.splitlines() if line != "---"), "utf-8"
        )


def compose(
    name: str, overrides: Sequence[str], config_dir: Path | None = None, multirun: bool = False
) -> list[DictConfig]:
    """The resolved config of each run. `config_dir` adds a user's own groups and experiments."""
    with tempfile.TemporaryDirectory() as own:
        if config_dir is not None:
            copy_as_utf8(config_dir, Path(own))
        search = f"hydra.searchpath=[{json.dumps(f'file://{own}')}]"
        try:
            with hydra.initialize_config_dir(str(shipped("configs")), version_base="1.3"):
                runs = expand(overrides, multirun)
                configs = [hydra.compose(name, [search, *run]) for run in runs]
            for config in configs:
                OmegaConf.resolve(config)
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(str(explain(error)).replace(own, str(config_dir))) from error
    if "experiment" in configs[0]:
        raise InputError("the experiment sets nothing; start its file with: # @package _global_")
    if len(configs) > 1:
        for index, config in enumerate(configs):
            if config.run_dir:
                config.run_dir = str(Path(config.run_dir) / str(index))
    return configs


def build(config: Any, **extra: Any) -> Any:
    """The object that a config node describes."""
    try:
        return hydra.utils.instantiate(config, _convert_="all", **extra)
    except (InstantiationException, TypeError, ValueError) as error:
        # Hydra 1.3 wraps what a constructor raises, and later versions let it through.
        cause = (error.__cause__ if isinstance(error, InstantiationException) else None) or error
        if isinstance(cause, InputError):
            raise cause from None
        raise explain(InputError(f"cannot build {config.get('_target_')}: {cause}")) from error


def build_partial(config: Any, **extra: Any) -> Callable[..., Any]:
    """Like `build`, but takes the remaining arguments later.

    It keeps the config and not Hydra's factory, which cannot be pickled for a spawned process.
    """
    build(config, _partial_=True, **extra)  # so that a wrong target is refused now
    return functools.partial(_finish_building, config, extra)


def _finish_building(config: Any, extra: dict[str, Any], /, *args: Any, **kwargs: Any) -> Any:
    return build(config, _partial_=True, **extra)(*args, **kwargs)
