"""What `train` and `evaluate` share: Hydra overrides in, one config per run out."""

import logging
import warnings
from pathlib import Path
from typing import Any

import click

from ddsp_dereverb.cli.console import guarded
from ddsp_dereverb.cli.options import PATH, Command, json_option, stacked
from ddsp_dereverb.errors import require

_options = stacked(
    click.argument("overrides", nargs=-1),
    click.option("-m", "--multirun", is_flag=True, help="Run every combination of KEY=A,B,C."),
    click.option("--config-dir", type=PATH, help="A folder with config groups of your own."),
    click.option("--show-config", is_flag=True, help="Print the resolved config and stop."),
    json_option,
    guarded,
)


def experiment_options(run: Command) -> Command:
    return _options(run)


def configs(
    name: str,
    overrides: tuple[str, ...],
    multirun: bool,
    config_dir: Path | None,
    show_config: bool,
) -> list[Any]:
    for module in ("hydra", "lightning"):
        require(module, "train")
    from omegaconf import OmegaConf

    from ddsp_dereverb.training.config import compose

    # Lightning's tips are about its own settings, which the configs have chosen on purpose.
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    runs = compose(name, overrides, config_dir, multirun)
    if show_config:
        click.echo("---\n".join(OmegaConf.to_yaml(run) for run in runs), nl=False)
        raise click.exceptions.Exit()
    return runs
