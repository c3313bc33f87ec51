"""`ddsp-dereverb selftest`"""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from tqdm import tqdm

from ddsp_dereverb.cli import console
from ddsp_dereverb.cli.options import PATH, RATE, json_option
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.methods import READY

if TYPE_CHECKING:
    from ddsp_dereverb.batches.selftest import Trial

HEADERS = (
    "method",
    "channels",
    "block",
    "batch",
    "result",
    "agreement",
    "gradients",
    "× real time",
    "peak MB",
)


@click.command("selftest")
@click.option(
    "--device",
    default="auto",
    show_default=True,
    metavar="DEVICE",
    help="auto, cpu, cuda, cuda:N or mps.",
)
@click.option(
    "--method",
    "methods",
    type=click.Choice([*READY, "separate", "t60"]),
    multiple=True,
    help="Only this one; repeat it for more.  [default: all]",
)
@click.option(
    "--batch-size",
    "batch_sizes",
    type=click.IntRange(min=1),
    multiple=True,
    help="Repeat it for more.  [default: 1, 2, 4 and 8; on a CPU, 1 and 2]",
)
@click.option("--rate", type=RATE, default=48_000, show_default=True)
@click.option(
    "--seconds", type=click.FloatRange(1, 600), help="Of a block.  [default: as in a long file]"
)
@click.option("--weights", type=PATH, help="Test these, in the method that they are for.")
@click.option(
    "--trust", multiple=True, metavar="CLASS", help="A class of yours that --weights may import."
)
@click.option("--half", is_flag=True, help="Run the networks in bfloat16, against float32.")
@json_option
@console.guarded
def command(
    device: str,
    methods: tuple[str, ...],
    batch_sizes: tuple[int, ...],
    rate: int,
    seconds: float | None,
    weights: Path | None,
    trust: tuple[str, ...],
    half: bool,
    as_json: bool,
) -> None:
    """Check that a GPU gives what the CPU gives, and measure its speed and memory.

    It runs every method on made-up takes, in blocks as long as those of a long file, and
    compares the gradients too. The exit status is 1 if one differs or fails.
    """
    if trust and weights is None:
        raise click.UsageError("--trust names the class of some weights; add --weights")

    from ddsp_dereverb.batches.devices import choose_device, has_bfloat16
    from ddsp_dereverb.batches.selftest import cases_for, trials
    from ddsp_dereverb.from_files import blame
    from ddsp_dereverb.io.saved.weights import load_weights
    from ddsp_dereverb.resources import weights_path

    try:
        chosen = choose_device(device)
    except InputError as error:
        raise click.UsageError(console.describe(error)) from error
    if half and not has_bfloat16(chosen):
        raise click.UsageError(f"{chosen} has no fast bfloat16; leave --half out")
    sizes = batch_sizes or ((1, 2) if chosen.type == "cpu" else (1, 2, 4, 8))
    tuned = None if weights is None else load_weights(weights_path(weights), trust)
    click.echo(
        f"{chosen}{' in bfloat16' * half} at {rate} Hz, against single blocks on the CPU", err=True
    )
    with blame(weights):
        found = [
            trial
            for case in tqdm(cases_for(tuned, methods), unit="case", leave=False, disable=None)
            for trial in trials(case, chosen, sizes, rate, seconds, half, tuned)
        ]
    if as_json:
        console.print_json([{"device": str(chosen), **_json_row(trial)} for trial in found])
    else:
        console.print_table(map(_table_row, found), HEADERS)
    for line in dict.fromkeys(f"{_name(trial)}: {trial.error}" for trial in found if trial.error):
        console.warn(line)
    if wrong := sum(trial.status in ("differs", "fails") for trial in found):
        remedy = f"{'leave --half out' if half else 'use --device cpu'}, or try a newer PyTorch"
        cause = f"{wrong} of {len(found)} runs on {chosen} differ or fail"
        raise InputError(Message("selftest_failed", cause, remedy))


def _name(trial: "Trial") -> str:
    return trial.case.method + " --room" * trial.case.profile


def _json_row(trial: "Trial") -> dict[str, Any]:
    fields = asdict(trial)
    return {**fields.pop("case"), **fields}


def _table_row(trial: "Trial") -> tuple[Any, ...]:
    decibels = trial.agreement_db, trial.gradient_db
    words = {math.inf: "exact", -math.inf: "none"}
    return (
        _name(trial),
        trial.case.channels,
        f"{trial.seconds:.0f} s",
        trial.batch_size,
        trial.status,
        *(None if each is None else words.get(each, f"{each:z.0f} dB") for each in decibels),
        trial.speed and f"{trial.speed:.1f}",
        trial.peak_mb and f"{trial.peak_mb:.0f}",
    )
