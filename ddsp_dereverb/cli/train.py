"""`ddsp-dereverb train`."""

from typing import Any

import click

from ddsp_dereverb.cli.console import exit_if_failed, print_json, print_table
from ddsp_dereverb.cli.experiments import experiment_options, in_job, run_jobs


def job(config: Any) -> tuple[dict[str, Any], float]:
    import torch

    from ddsp_dereverb.batches.heap import keep_all_memory
    from ddsp_dereverb.dereverb import DecayedDeconvolution, RestoringChain
    from ddsp_dereverb.io.saved.weights import load_weights
    from ddsp_dereverb.report.learnt_curves import learned_curves
    from ddsp_dereverb.training.train import make_model, train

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
            both: list[Any] = [start, load_weights(row["weights"])]
            curves = [x.inverse.linear if isinstance(x, RestoringChain) else x for x in both]
            learned_curves(row["run_dir"] / "curves.png", *curves)
        if type(start) is DecayedDeconvolution:
            method = "cepstral" if start.response == "cepstral" else "inverse"
            use = f"`dereverb --method {method}`; experiment=curves_8k tunes the default"
            click.echo(f"note: these weights are for Ciba's chain, in {use}", err=True)
    return row, row["validation_loss"]


@click.command("train")
@experiment_options
def command(as_json: bool, **options: Any) -> None:
    """Train or fine-tune a model from a Hydra config.

    \b
      ddsp-dereverb train experiment=own_room data.rooms=ROOM data.takes=DIR data.speech=DIR
      ddsp-dereverb train experiment=curves_8k --manifest FILE data.rooms=DIR

    With no experiment named, it tunes the default's decay and epsilon, and keeps them as they were
    unless that validates better. `dereverb --weights` takes the result. Data that is not given is
    generated. The same command resumes a run that was stopped.
    """
    rows = run_jobs("train", job, **options)
    from lightning.pytorch.utilities import rank_zero_only

    if getattr(rank_zero_only, "rank", 0):  # Every process of a run gets here with the same rows.
        return
    if as_json:
        print_json(rows)
    else:
        done, swept = [row for row in rows if "weights" in row], len(rows) > 1
        cells = [
            [" ".join(row["overrides"])] * swept
            + [row["weights"], row["steps"], f"{row['seconds']:.0f}"]
            + [f"{row[key]:.4f}" for key in ("initial_validation_loss", "validation_loss")]
            for row in done
        ]
        headers = ["weights", "steps", "seconds", "initial validation loss", "validation loss"]
        print_table(cells, ["overrides"] * swept + headers)
    exit_if_failed(rows)
