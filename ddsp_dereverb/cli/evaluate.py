"""`ddsp-dereverb evaluate`."""

import math
from typing import Any

import click
from tabulate import tabulate

from ddsp_dereverb.cli.console import print_json
from ddsp_dereverb.cli.experiments import configs, experiment_options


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
    return "\n\n".join(parts)


@click.command("evaluate")
@experiment_options
def command(as_json: bool, **options: Any) -> None:
    """Compare methods and weights on the same seeded scenes.

    \b
      ddsp-dereverb evaluate experiment=compare data.speech=DIR data.rooms=DIR
      ddsp-dereverb evaluate 'methods=[inverse,inverse:RUN/weights.safetensors]'

    It prints means with 95 % intervals, and writes them and each item's scores to the run's folder.
    """
    runs = configs("evaluate", **options)
    from ddsp_dereverb.io.atomic import atomic_path
    from ddsp_dereverb.report.tables import to_csv
    from ddsp_dereverb.training.evaluate import evaluate

    results = []
    for config in runs:
        results.append(result := evaluate(config))
        text = table(result["methods"])
        for name, content in (("items.csv", to_csv(result["items"])), ("table.md", text + "\n")):
            with atomic_path(result["run_dir"] / name, overwrite=True) as path:
                path.write_text(content, "utf-8")
        if not as_json:
            click.echo(f"{text}\n\nWrote items.csv and table.md in {result['run_dir']}")
    if as_json:
        print_json(results)
