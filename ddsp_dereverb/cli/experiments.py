"""The commands that run Hydra's jobs, `train` and `evaluate`: overrides in, results out."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import click
from tabulate import tabulate

from ddsp_dereverb import io
from ddsp_dereverb.cli import console, options
from ddsp_dereverb.cli.options import PATH, Args, command, flag, option
from ddsp_dereverb.cli.remedies import for_command
from ddsp_dereverb.errors import AudioWarning, require
from ddsp_dereverb.io.atomic import atomic_path

# A job's results, and the figure that a sweeper gets.
Outcome = tuple[dict[str, Any], float]
CHANGES = ("_gain", "_difference")

experiment_options = options.stacked(
    click.argument("overrides", nargs=-1),
    option(
        "--manifest FILE",
        PATH,
        "A manifest of dry speech, as data.speech. With data=recordings, of those to judge.",
        multiple=True,
    ),
    flag("-m --multirun", "Run every combination of KEY=A,B,C."),
    option("-cd --config-dir", PATH, "A folder with config groups of your own."),
    option("-cn --config-name", str, "Another main config, such as a run's own."),
    flag("--show-config", "Print the resolved config and stop."),
    option(
        "-c --cfg",
        click.Choice(["job", "hydra", "all"]),
        "Print that part of the config as Hydra does, and stop.",
    ),
    flag("--resolve", "With --cfg, resolve interpolations."),
    option("-p --package KEY", str, "With --cfg, print this key only."),
    option(
        "-i --info",
        click.Choice(["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]),
        "Print what Hydra has found, and stop.",
        is_flag=False,
        flag_value="all",
    ),
    options.json,
)


@contextmanager
def in_job() -> Iterator[None]:
    """A launcher may run a job in a new process, which has none of the command's filters."""
    with console.one_line_warnings():
        # Lightning's tips are about its own settings, which the configs have chosen on purpose.
        logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
        warnings.filterwarnings("ignore", module="lightning")
        warnings.simplefilter("always", AudioWarning)  # ours come from within its loops
        yield


def run_jobs(name: str, job: Callable[[Any], Outcome], args: Args) -> list[dict[str, Any]]:
    """Each job's results, unless a flag asks for something to be printed instead."""
    if (args.resolve or args.package) and not args.cfg:
        raise click.UsageError("--resolve and --package shape what --cfg prints; add --cfg job")
    if sum(map(bool, (args.cfg, args.info, args.show_config or args.multirun))) > 1:
        raise click.UsageError("--cfg and --info print one config; for a sweep, use --show-config")
    require("hydra", "train")
    from omegaconf import OmegaConf

    from ddsp_dereverb.training.config import opened
    from ddsp_dereverb.training.launch import launch, show

    with opened(args.config_name or name, args.overrides, args.config_dir, name) as request:
        if args.manifest:
            request.add_manifests(args.manifest)
        if args.show_config:
            configs = request.configs(args.multirun)
            click.echo("---\n".join(map(OmegaConf.to_yaml, configs)), nl=False)
            raise click.exceptions.Exit()
        if args.cfg or args.info:
            show(request, args.cfg, args.package, args.resolve, args.info)
            raise click.exceptions.Exit()
        with console.importing("lightning"):
            require("lightning", "train")
        from ddsp_dereverb.io.manifests.manifest import one_column

        for path in args.manifest:
            one_column(path)  # or a file that is none would be read as audio
        rows = launch(request, job, args.multirun, args.config_dir)
    for row in rows:
        if "error" in row:
            job_name = " ".join([row["run_dir"], *row["overrides"]])
            click.echo(f"error: {job_name}: {for_command(row['error'])}", err=True)
    return rows


def training_job(config: Any) -> Outcome:
    import torch

    from ddsp_dereverb.batches.heap import keep_all_memory
    from ddsp_dereverb.dereverb import DecayedDeconvolution, RestoringChain
    from ddsp_dereverb.report.plots import learned_curves
    from ddsp_dereverb.training.start import make_model
    from ddsp_dereverb.training.train import train

    keep_all_memory()
    # Gradients fade into the denormal range, where a processor is many times slower.
    torch.set_flush_denormal(True)
    try:
        with in_job():
            row = train(config)
            start = make_model(config)
    finally:
        torch.set_flush_denormal(False)
    if row["weights"] and row["weights"].exists():
        if type(start) in (DecayedDeconvolution, RestoringChain):
            both: list[Any] = [start, io.load_weights(row["weights"])]
            curves = [x.inverse.linear if isinstance(x, RestoringChain) else x for x in both]
            learned_curves(row["run_dir"] / "curves.png", *curves)
        if type(start) is DecayedDeconvolution:
            method = "cepstral" if start.response == "cepstral" else "inverse"
            use = f"`dereverb --method {method}`; experiment=curves_8k tunes the default"
            click.echo(f"note: these weights are for Ciba's chain, in {use}", err=True)
    return row, row["validation_loss"]


@command
@experiment_options
def train(args: Args) -> None:
    """Train or fine-tune a model from a Hydra config.

    \b
      ddsp-dereverb train experiment=own_room data.rooms=ROOM data.takes=DIR data.speech=DIR
      ddsp-dereverb train experiment=curves_8k --manifest FILE data.rooms=DIR

    With no experiment named, it tunes the default's decay and epsilon, and keeps them as they were
    unless that validates better. `dereverb --weights` takes the result. Data that is not given is
    generated. The same command resumes a run that was stopped.
    """
    rows = run_jobs("train", training_job, args)
    from lightning.pytorch.utilities import rank_zero_only

    if getattr(rank_zero_only, "rank", 0):  # Every process of a run gets here with the same rows.
        return
    if args.json:
        console.print_json(rows)
    else:
        done, swept = [row for row in rows if "weights" in row], len(rows) > 1
        cells = [
            [" ".join(row["overrides"])] * swept
            + [row["weights"], row["steps"], f"{row['seconds']:.0f}"]
            + [f"{row[key]:.4f}" for key in ("initial_validation_loss", "validation_loss")]
            for row in done
        ]
        headers = ["weights", "steps", "seconds", "initial validation loss", "validation loss"]
        console.print_table(cells, ["overrides"] * swept + headers)
    console.exit_if_failed(rows)


def cell(figure: dict[str, float], key: str) -> str:
    if not math.isfinite(figure["mean"]):
        return "-"
    # A paired difference is small, and so is its interval.
    digits = 3 if "stoi" in key or key == "time" or key.endswith("_difference") else 2
    sign = "+" if key.endswith(CHANGES) else ""
    spread = f" ± {figure['ci95']:.{digits}f}" if math.isfinite(figure["ci95"]) else ""
    return f"{figure['mean']:{sign}.{digits}f}{spread}"


def columns(summary: dict[str, dict[str, Any]], keys: list[str]) -> str:
    rows = [[name, *(cell(row[key], key) for key in keys)] for name, row in summary.items()]
    return tabulate(rows, ["method", *keys], "github", disable_numparse=True)


def table(summary: dict[str, dict[str, Any]], baseline: str | None = None) -> str:
    """Markdown: the scores, their gains over the input, and their differences from `baseline`."""
    keys = list(next(iter(summary.values())))
    scores = [key for key in keys if not key.endswith(CHANGES)]
    gains, differences = ([key for key in keys if key.endswith(end)] for end in CHANGES)
    parts = [columns(summary, scores), columns(summary, gains)]
    if baseline and (others := {name: row for name, row in summary.items() if name != baseline}):
        parts += [f"Each item's score minus that of {baseline}:", columns(others, differences)]
    missing = [
        f"- {name}: {key} is missing for {figure['missing']} of {figure['missing'] + figure['n']}"
        for name, row in summary.items()
        for key, figure in row.items()
        if figure.get("missing") and key in scores and key != "time"
    ]
    if missing:
        parts.append("\n".join(["The means leave out these; items.csv says why.", "", *missing]))
    return "\n\n".join(parts)


def evaluation_job(config: Any, device: str) -> Outcome:
    """A sweeper gets the mean of the first metric for the last method."""
    from ddsp_dereverb.report.tables import to_csv
    from ddsp_dereverb.training.evaluate import evaluate

    with in_job():
        result = evaluate(config, device)
    text = table(result["methods"], result["baseline"])
    for name, content in {"items.csv": to_csv(result["items"]), "table.md": text + "\n"}.items():
        with atomic_path(result["run_dir"] / name, overwrite=True) as path:
            path.write_text(content, "utf-8")
    last = [*result["methods"].values()][-1]
    return result, next((x["mean"] for key, x in last.items() if key != "time"), math.nan)


@command
@options.device
@experiment_options
def evaluate(args: Args) -> None:
    """Compare methods and weights on the same seeded scenes, or on your own recordings.

    \b
      ddsp-dereverb evaluate experiment=compare data.speech=DIR data.rooms=DIR
      ddsp-dereverb evaluate 'methods=[blind:RUN/weights.safetensors]' baseline=blind
      ddsp-dereverb evaluate data=paired data.pairs=DIR
      ddsp-dereverb evaluate data=recordings data.folder=DIR
      ddsp-dereverb evaluate data=recordings --manifest FILE 'metrics=[wer,mos]'

    It prints means with 95 % intervals, and writes them and each item's scores to the run's folder.
    """
    if not args.multirun:  # a launcher's jobs can have a GPU that this machine lacks
        options.chosen_device(args)
    results = run_jobs("evaluate", partial(evaluation_job, device=args.device), args)
    if args.json:
        console.print_json(results)
    for result in results:
        if "methods" in result and not args.json:
            text = table(result["methods"], result["baseline"])
            title = f"{' '.join(result['overrides'])}\n\n".lstrip()
            click.echo(f"{title}{text}\n\nWrote items.csv and table.md in {result['run_dir']}")
    items = [row for result in results for row in result.get("items", ())]
    console.exit_if_failed([*results, *items])
