"""`ddsp-dereverb match`."""

from pathlib import Path
from typing import Any

import click

from ddsp_dereverb.cli import console
from ddsp_dereverb.cli.batch import batch, batch_options, planned_report
from ddsp_dereverb.cli.options import PATH, check_one_source, report_option
from ddsp_dereverb.cli.standard_streams import spooled


@click.command("match")
@click.option(
    "--like",
    type=PATH,
    required=True,
    help="A take from the scene, or a room from `estimate`, a profile or a response.",
)
@report_option("Also write a page on the room and the lines.")
@batch_options
@console.guarded
def command(
    inputs: tuple[Path, ...],
    manifest: Path | None,
    output: Path,
    like: Path,
    report: Path | None,
    **settings: Any,
) -> None:
    """Put lines into the room of another take.

    Each line is dried, and given the take's room, colour, level and room tone. It keeps its length,
    format and metadata. INPUTS are files, folders or patterns, and - is stdin or stdout.

    \b
      ddsp-dereverb match pickup.wav --like scene.wav -o pickup.matched.wav
      ddsp-dereverb match lines/ --like kitchen.safetensors -o matched/
    """
    check_one_source(inputs, manifest)
    report, replaces = planned_report(report, inputs, output, (manifest, like), settings)

    from ddsp_dereverb.batches.matching import match_files, read_scene

    # On the CPU, so that every rank and every resumed run finds the very same room.
    scene = read_scene(like)
    with (
        spooled(match_files, inputs, manifest, output, scene) as run,
        batch(run, references=[like], **settings) as results,
    ):
        if report:
            from ddsp_dereverb.report.rooms import match_report

            match_report(report, like, scene, results, settings["track"], replaces)
            click.echo(f"report: {report}", err=True)
