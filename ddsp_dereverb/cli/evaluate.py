"""`ddsp-dereverb evaluate`."""

import math
from functools import partial
from typing import Any

import click
from tabulate import tabulate

from ddsp_dereverb.cli.console import exit_if_failed, print_json
from ddsp_dereverb.cli.experiments import experiment_options, in_job, run_jobs

CHANGES = ("_gain", "_difference")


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


def job(config: Any, device: str = "cpu") -> tuple[dict[str, Any], float]:
    """A sweeper gets the mean of the first metric for the last method."""
    from ddsp_dereverb.io.atomic import atomic_path
    from ddsp_dereverb.report.tables import to_csv
    from ddsp_dereverb.training.evaluate import evaluate

    with in_job():
        result = evaluate(config, device)
    text = table(result["methods"], result["baseline"])
    files = {"items.csv": to_csv(result["items"]), "table.md": text + "\n"}
    for name, content in files.items():
        with atomic_path(result["run_dir"] / name, overwrite=True) as path:
            path.write_text(content, "utf-8")
    last = [*result["methods"].values()][-1]
    return result, next((x["mean"] for key, x in last.items() if key != "time"), math.nan)


@click.command("evaluate")
@click.option("--device", default="auto", show_default=True, help="auto, cpu, cuda, cuda:N or mps.")
@experiment_options
def command(as_json: bool, device: str, **options: Any) -> None:
    """Compare methods and weights on the same seeded scenes, or on your own recordings.

    \b
      ddsp-dereverb evaluate experiment=compare data.speech=DIR data.rooms=DIR
      ddsp-dereverb evaluate 'methods=[blind:RUN/weights.safetensors]' baseline=blind
      ddsp-dereverb evaluate data=paired data.pairs=DIR
      ddsp-dereverb evaluate data=recordings data.folder=DIR
      ddsp-dereverb evaluate data=recordings --manifest FILE 'metrics=[wer,mos]'

    It prints means with 95 % intervals, and writes them and each item's scores to the run's folder.
    """
    results = run_jobs("evaluate", partial(job, device=device), **options)
    if as_json:
        print_json(results)
    for result in [] if as_json else results:
        if "methods" in result:
            text = table(result["methods"], result["baseline"])
            title = f"{' '.join(result['overrides'])}\n\n".lstrip()
            click.echo(f"{title}{text}\n\nWrote items.csv and table.md in {result['run_dir']}")
    exit_if_failed([*results, *(row for result in results for row in result.get("items", ()))])
