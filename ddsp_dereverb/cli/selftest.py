"""`ddsp-dereverb selftest`"""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click
from tqdm import tqdm

from ddsp_dereverb import io
from ddsp_dereverb.cli import console, options
from ddsp_dereverb.cli.options import COUNT, PATH, RATE, Args, Number, command, flag, option
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.methods import READY
from ddsp_dereverb.resources import weights_path

if TYPE_CHECKING:
    from ddsp_dereverb.batches.selftest import Trial


@command
@options.device
@option(
    "--method",
    click.Choice([*READY, "separate", "t60"]),
    "Only this one; repeat it for more.  [default: all]",
    multiple=True,
)
@option(
    "--batch-size",
    COUNT,
    "Repeat it for more.  [default: 1, 2, 4 and 8; on a CPU, 1 and 2]",
    multiple=True,
)
@option("--rate", RATE, default=48_000)
@option("--seconds", Number(1, 600), "Of a block.  [default: as in a long file]")
@option("--weights", PATH, "Test these, in the method that they are for.")
@options.trust
@flag("--half", "Run the networks in bfloat16, against float32.")
@options.json
def selftest(args: Args) -> None:
    """Check that a GPU gives what the CPU gives, and measure its speed and memory.

    It runs every method on made-up takes, in blocks as long as those of a long file, and
    compares the gradients too. The exit status is 1 if one differs or fails.
    """
    from ddsp_dereverb.batches.devices import has_bfloat16
    from ddsp_dereverb.batches.selftest import cases_for, trials
    from ddsp_dereverb.from_files import blame

    device = options.chosen_device(args)
    if args.half and not has_bfloat16(device):
        raise click.UsageError(f"{device} has no fast bfloat16; leave --half out")
    sizes = args.batch_size or ((1, 2) if device.type == "cpu" else (1, 2, 4, 8))
    tuned = args.weights and io.load_weights(weights_path(args.weights), args.trust)
    subject = f"{device}{' in bfloat16' * args.half} at {args.rate} Hz"
    click.echo(f"{subject}, against single blocks on the CPU", err=True)
    with blame(args.weights):
        found = [
            trial
            for case in tqdm(cases_for(tuned, args.method), unit="case", leave=False, disable=None)
            for trial in trials(case, device, sizes, args.rate, args.seconds, args.half, tuned)
        ]
    if args.json:
        rows = map(asdict, found)
        console.print_json([{"device": str(device), **row.pop("case"), **row} for row in rows])
    else:
        console.print_table(map(_table_row, found))
    for line in dict.fromkeys(f"{_name(trial)}: {trial.error}" for trial in found if trial.error):
        console.warn(line)
    if wrong := sum(trial.status in ("differs", "fails") for trial in found):
        remedy = "leave --half out" if args.half else "use --device cpu"
        cause = f"{wrong} of {len(found)} runs on {device} differ or fail"
        raise InputError("selftest_failed", cause, f"{remedy}, or try a newer PyTorch")


def _name(trial: "Trial") -> str:
    return trial.case.method + " --room" * trial.case.profile


def _table_row(trial: "Trial") -> dict[str, Any]:
    words = {math.inf: "exact", -math.inf: "none"}
    agreement, gradients = (
        None if db is None else words.get(db, f"{db:z.0f} dB")
        for db in (trial.agreement_db, trial.gradient_db)
    )
    return {
        "method": _name(trial),
        "channels": trial.case.channels,
        "block": f"{trial.seconds:.0f} s",
        "batch": trial.batch_size,
        "result": trial.status,
        "agreement": agreement,
        "gradients": gradients,
        "× real time": trial.speed and f"{trial.speed:.1f}",
        "peak MB": trial.peak_mb and f"{trial.peak_mb:.0f}",
    }
