"""`ddsp-dereverb train`."""

import contextlib
import sys
from typing import Any

import click

from ddsp_dereverb.cli.console import print_json, print_table
from ddsp_dereverb.cli.experiments import configs, experiment_options


@click.command("train")
@experiment_options
def command(as_json: bool, **options: Any) -> None:
    """Train or fine-tune a model from a Hydra config.

    \b
      ddsp-dereverb train experiment=decay_8k data.speech=DIR data.rooms=DIR

    With no data given, it trains on generated signals and simulated rooms. The same command
    resumes a run that was stopped.
    """
    runs = configs("train", **options)
    from ddsp_dereverb.dereverb import DecayedDeconvolution
    from ddsp_dereverb.io import load_weights
    from ddsp_dereverb.report.learnt_curves import learned_curves
    from ddsp_dereverb.training.train import make_model, train

    rows = []
    for config in runs:
        with contextlib.redirect_stdout(sys.stderr):
            rows.append(row := train(config))
        start = make_model(config)
        if isinstance(start, DecayedDeconvolution) and row["weights"].exists():
            learned_curves(row["run_dir"] / "curves.png", start, load_weights(row["weights"]))
    if as_json:
        print_json(rows)
    else:
        cells = [
            [row["weights"], row["steps"], f"{row['seconds']:.0f}", f"{row['validation_loss']:.4f}"]
            for row in rows
        ]
        print_table(cells, ["weights", "steps", "seconds", "validation loss"])
