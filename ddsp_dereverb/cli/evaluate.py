"""`ddsp-dereverb evaluate`."""

import math
from typing import Any

import click
from tabulate import tabulate

from ddsp_dereverb.cli.console import exit_if_failed, print_json
from ddsp_dereverb.cli.experiments import experiment_options, in_job, run_jobs


def cell(figure: dict[str, float], key: str) -> str:
    if not math.isfinite(figure["mean"]):
        return "-"
    digits, sign = 3 if "stoi" in key or key == "time" else 2, "+" if key.endswith("_gain") else ""
    spread = f" ± {figure['ci95']:.{digits}f}" if math.isfinite(figure["ci95"]) else ""
    return f"{figure['mean']:{sign}.{digits}f}{spread}"


def table(summary: dict[str, dict[str, Any]]) -> str:
    """Markdown, with the scores first and then each one's gain over the input."""
    keys = list(next(iter(summary.values())))
    gains = [key for key in keys if key.endswith("_gain")]
    parts = []
    for shown in ([key for key in keys if key not in gains], gains):
        rows = [[name, *(cell(row[key], key) for key in shown)] for name, row in summary.items()]
        parts.append(tabulate(rows, ["method", *shown], "github", disable_numparse=True))
    missing = [
        f"- {name}: {key} is missing for {figure['missing']} of {figure['missing'] + figure['n']}"
        for name, row in summary.items()
        for key, figure in row.items()
        if figure.get("missing") and key not in (*gains, "time")
    ]
    if missing:
        parts.append("\n".join(["The means leave out these; items.csv says why.", "", *missing]))
    return "\n\n".join(parts)


def job(config: Any) -> tuple[dict[str, Any], float]:
    """A sweeper gets the mean of the first metric for the last method."""
    from ddsp_dereverb.io.atomic import atomic_path
    from ddsp_dereverb.report.tables import to_csv
    from ddsp_dereverb.training.evaluate import evaluate

    with in_job():
        result = evaluate(config)
    files = {"items.csv": to_csv(result["items"]), "table.md": table(result["methods"]) + "\n"}
    for name, content in files.items():
        with atomic_path(result["run_dir"] / name, overwrite=True) as path:
            path.write_text(content, "utf-8")
    last = [*result["methods"].values()][-1]
    return result, next((x["mean"] for key, x in last.items() if key != "time"), math.nan)


@click.command("evaluate")
@experiment_options
def command(as_json: bool, **options: Any) -> None:
    """Compare methods and weights on the same seeded scenes, or on your own recordings.

    \b
      ddsp-dereverb evaluate experiment=compare data.speech=DIR data.rooms=DIR
      ddsp-dereverb evaluate 'methods=[inverse,inverse:RUN/weights.safetensors]'
      ddsp-dereverb evaluate data=paired data.pairs=DIR
      ddsp-dereverb evaluate data=recordings data.folder=DIR

    It prints means with 95 % intervals, and writes them and each item's scores to the run's folder.
    """
    results = run_jobs("evaluate", job, **options)
    if as_json:
        print_json(results)
    for result in [] if as_json else results:
        if "methods" in result:
            text = table(result["methods"])
            click.echo(f"{text}\n\nWrote items.csv and table.md in {result['run_dir']}")
    exit_if_failed([*results, *(row for result in results for row in result.get("items", ()))])
