"""`ddsp-dereverb dereverb`"""

import math
import re
from pathlib import Path
from typing import Any

import click

from ddsp_dereverb.cli import console
from ddsp_dereverb.cli.batch import batch, batch_options, makeup_options, planned_report
from ddsp_dereverb.cli.options import PATH, check_one_source, reduction_options, report_option
from ddsp_dereverb.cli.remedies import REMEDIES
from ddsp_dereverb.cli.standard_streams import spooled
from ddsp_dereverb.methods import METHODS, MUSIC, NEED_A_ROOM

_TIME = r"\s*((?:\d+:){0,2}\d+(?:\.\d*)?)\s*"
_CHAINS = {
    "restoring": "the default",
    "restoring alone": "the default, without its inverse and prediction",
    "masked": "place of the default's networks, after its inverse and prediction",
}


def _seconds(time: str) -> float:
    return sum(float(part) * 60.0**power for power, part in enumerate(reversed(time.split(":"))))


def _stretches(
    _: click.Context, __: click.Parameter, texts: tuple[str, ...]
) -> list[tuple[float, float]]:
    stretches = []
    for text in ",".join(texts).split(",") if texts else ():
        times = re.fullmatch(f"{_TIME}[-\u2013](?:{_TIME})?", text)
        stretch = times and (_seconds(times[1]), _seconds(times[2]) if times[2] else math.inf)
        if not stretch or stretch[0] >= stretch[1]:
            raise click.BadParameter(f"cannot read '{text}'; {REMEDIES['bad_stretch']}")
        stretches.append(stretch)
    return stretches


@click.command("dereverb")
@click.option("--room", type=PATH, help="A profile from `calibrate`.")
@click.option(
    "--method",
    type=click.Choice(tuple(METHODS)),
    default="auto",
    show_default=True,
    help="auto sounds best. quick takes less time, and suits takes with little noise. "
    f"{' and '.join(NEED_A_ROOM)} need --room.",
)
@click.option(
    "--mix",
    type=click.FloatRange(0, 1),
    default=1.0,
    show_default=True,
    help="From 0, the input, to 1, the cleaned sound alone.",
)
@reduction_options
@click.option(
    "--music",
    type=click.Choice(MUSIC),
    help="What is done with each piece of music, for its whole run. auto keeps those that stand "
    "alone somewhere, and lowers the rest like noise. lower also takes out applause, laughter "
    "and stings.  [default: auto]",
)
@click.option(
    "--keep",
    multiple=True,
    callback=_stretches,
    metavar="FROM-TO",
    help="Stretches to pass untouched, as in 0-12.5,1:05-1:30. 58:00- runs to the end.",
)
@click.option("--weights", type=PATH, help="Weights from `train`, or a shipped model's name.")
@click.option(
    "--trust", multiple=True, metavar="CLASS", help="A class of yours that --weights may import."
)
@report_option("Also write a before-and-after page.")
@makeup_options
@batch_options
@console.guarded
def command(
    inputs: tuple[Path, ...],
    manifest: Path | None,
    output: Path,
    room: Path | None,
    method: str,
    mix: float,
    noise_reduction: float | None,
    reverb_reduction: float | None,
    music: str | None,
    keep: list[tuple[float, float]],
    weights: Path | None,
    trust: tuple[str, ...],
    report: Path | None,
    **settings: Any,
) -> None:
    """Take the room out of recordings.

    INPUTS are files, folders or patterns, and - is stdin or stdout. Each output has the format,
    length, loudness and metadata of its input.

    \b
      ddsp-dereverb dereverb take.wav -o take.clean.wav
      ddsp-dereverb dereverb takes/ -o clean/ --room studio.room
      ddsp-dereverb dereverb talk.mp4 -o talk.clean.mp4 --loudness -16
      ddsp-dereverb dereverb --manifest data/dev/wav.scp -o data/dev_clean/
    """
    check_one_source(inputs, manifest)
    if method in NEED_A_ROOM and room is None:
        raise click.UsageError(f"--method {method} needs --room; make a profile with `calibrate`")
    if trust and weights is None:
        raise click.UsageError("--trust names the class of some weights; add --weights")
    report, replace_report = planned_report(
        report, inputs, output, (manifest, room, weights), settings
    )

    from ddsp_dereverb.batches import dereverb_files
    from ddsp_dereverb.from_files import build_dereverb

    reductions = noise_reduction, reverb_reduction
    model = build_dereverb(room, method, mix, weights, trust, *reductions, music=music, keep=keep)
    with (
        spooled(dereverb_files, inputs, manifest, output, model) as run,
        batch(run, chain=model.algorithm, **settings) as results,
    ):
        if weights:
            chain = _CHAINS.get(model.algorithm, "a method of its own, and not in the default")
            click.echo(f"{click.format_filename(weights)} ran in {chain}", err=True)
        pairs = [(x.entry or x.file, x.outputs[0]) for x in results if not x.error]
        if report and pairs:
            from ddsp_dereverb.report import dereverb_report

            track = settings["track"]
            dereverb_report(report, pairs, model.cpu(), replace_report, track, results, REMEDIES)
            click.echo(f"report: {report}", err=True)
