"""What `train` and `evaluate` share: Hydra's flags and overrides in, each job's results out."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ddsp_dereverb.cli.console import guarded, one_line_warnings
from ddsp_dereverb.cli.options import PATH, json_option, stacked
from ddsp_dereverb.cli.remedies import for_command
from ddsp_dereverb.errors import AudioWarning, require

experiment_options = stacked(
    click.argument("overrides", nargs=-1),
    click.option(
        "--manifest",
        "manifests",
        metavar="FILE",
        type=PATH,
        multiple=True,
        help="A manifest of dry speech, as data.speech. With data=recordings, of those to judge.",
    ),
    click.option("-m", "--multirun", is_flag=True, help="Run every combination of KEY=A,B,C."),
    click.option("-cd", "--config-dir", type=PATH, help="A folder with config groups of your own."),
    click.option("-cn", "--config-name", help="Another main config, such as a run's own."),
    click.option("--show-config", is_flag=True, help="Print the resolved config and stop."),
    click.option(
        "-c",
        "--cfg",
        type=click.Choice(["job", "hydra", "all"]),
        help="Print that part of the config as Hydra does, and stop.",
    ),
    click.option("--resolve", is_flag=True, help="With --cfg, resolve interpolations."),
    click.option("-p", "--package", metavar="KEY", help="With --cfg, print this key only."),
    click.option(
        "-i",
        "--info",
        type=click.Choice(["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]),
        is_flag=False,
        flag_value="all",
        help="Print what Hydra has found, and stop.",
    ),
    json_option,
    guarded,
)


@contextmanager
def in_job() -> Iterator[None]:
    """A launcher may run a job in a new process, which has none of the command's filters."""
    with one_line_warnings():
        # Lightning's tips are about its own settings, which the configs have chosen on purpose.
        logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
        warnings.filterwarnings("ignore", module="lightning")
        warnings.simplefilter("always", AudioWarning)  # ours come from within its loops
        yield


def run_jobs(
    name: str,
    job: Callable[[Any], tuple[dict[str, Any], float]],
    overrides: tuple[str, ...],
    manifests: tuple[Path, ...],
    multirun: bool,
    config_dir: Path | None,
    config_name: str | None,
    show_config: bool,
    cfg: str | None,
    resolve: bool,
    package: str | None,
    info: str | None,
) -> list[dict[str, Any]]:
    """Each job's results, unless a flag asks for something to be printed instead."""
    if (resolve or package) and not cfg:
        raise click.UsageError("--resolve and --package shape what --cfg prints; add --cfg job")
    if sum(map(bool, (cfg, info, show_config or multirun))) > 1:
        raise click.UsageError("--cfg and --info print one config; for a sweep, use --show-config")
    primary = config_name or name
    require("hydra", "train")
    from omegaconf import OmegaConf

    from ddsp_dereverb.training.config import compose, with_manifests
    from ddsp_dereverb.training.launch import launch, show

    if manifests:
        overrides = with_manifests(primary, overrides, config_dir, manifests)
    if show_config:
        runs = compose(primary, overrides, config_dir, multirun)
        click.echo("---\n".join(map(OmegaConf.to_yaml, runs)), nl=False)
        raise click.exceptions.Exit()
    if cfg or info:
        show(name, overrides, config_dir, primary, cfg, package, resolve, info)
        raise click.exceptions.Exit()
    require("lightning", "train")
    from ddsp_dereverb.io.manifests.manifest import one_column

    for path in manifests:
        one_column(path)  # or a file that is none would be read as audio
    rows = launch(name, job, overrides, multirun, config_dir, primary)
    for row in rows:
        if "error" in row:
            job_name = " ".join([row["run_dir"], *row["overrides"]])
            click.echo(f"error: {job_name}: {for_command(row['error'])}", err=True)
    return rows
