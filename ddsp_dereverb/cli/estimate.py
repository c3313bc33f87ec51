"""`ddsp-dereverb estimate`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ddsp_dereverb.cli import console, results
from ddsp_dereverb.cli.options import PATH, check_one_source, device_option, files_or_manifest
from ddsp_dereverb.errors import FileError, InputError, Message, warn

if TYPE_CHECKING:
    from ddsp_dereverb.estimation.figures import Estimate
    from ddsp_dereverb.io.manifests import Entry


def save(found: "Estimate", output: Path, form: str, overwrite: bool) -> None:
    from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
    from ddsp_dereverb.io.responses import write_response
    from ddsp_dereverb.io.saved.weights import save_weights

    if found.room is None:
        raise FileError(output, Message("no_room", "is not written, as no room was found"))
    if output.suffix.lower() in (*AUDIO_SUFFIXES, ".sofa"):
        write_response(output, found.response(form), found.rate, overwrite)
    else:
        save_weights(found.room.but(form=form), output, overwrite)


@click.command("estimate")
@files_or_manifest()
@click.option("--dry", type=PATH, help="What was said or played, without the room.")
@click.option(
    "-o", "--output", type=PATH, help="Save one take's room, or as .wav its impulse response."
)
@click.option(
    "--form",
    type=click.Choice(["mono", "stereo", "ambisonic"]),
    help="The channels of what is saved.  [default: mono]",
)
@device_option
@results.output_options
@console.guarded
def command(
    files: tuple[Path, ...],
    manifest: Path | None,
    dry: Path | None,
    output: Path | None,
    form: str | None,
    device: str,
    report: Path | None,
    overwrite: bool,
    as_csv: bool,
    as_json: bool,
) -> None:
    """Learn the room of each take from the speech in it.

    It gives T60, C50 and the noise floor per octave, and the DRR and STI. It needs 2 s of speech,
    10 s or more at best, and listens to a minute.

    \b
      ddsp-dereverb estimate takes/ --report rooms.html
      ddsp-dereverb estimate scene.wav -o kitchen.safetensors
      ddsp-dereverb estimate boom.wav --dry lavalier.wav -o response.wav
    """
    check_one_source(files, manifest)
    results.check_usage(report, as_csv, as_json)
    if form and not output:
        raise click.UsageError("--form is for what is saved; add -o")
    if output and report and output.resolve() == report.resolve():
        raise click.UsageError("two of the outputs have one name; give each its own")
    from ddsp_dereverb.batches.devices import choose_device
    from ddsp_dereverb.estimation.figures import estimate_file
    from ddsp_dereverb.io.atomic import check_output
    from ddsp_dereverb.io.manifests.entry import said_of

    try:
        chosen = choose_device(device)
    except InputError as error:
        raise click.UsageError(console.describe(error)) from error
    sources = results.find_sources(files, manifest, report, overwrite)
    takes = sources if isinstance(sources, list) else []
    if output and len(takes) != 1:
        raise click.UsageError("-o saves one room; name a single take")
    for path in filter(None, (output, report)):
        check_output(path, [*takes, *filter(None, [dry])], overwrite)

    def estimate(source: "Path | Entry") -> "Estimate":
        found = estimate_file(source, dry, chosen)
        for note in found.notes:
            warn(said_of(source, note))
        if reason := found.reason:
            console.warn(said_of(source, reason.but(cause=f"no estimate: {reason.cause}")))
        return found

    def show(found: "Estimate") -> None:
        from ddsp_dereverb.report.rooms import estimate_table

        if found.room is not None:
            results.print_titled(found.name, estimate_table(found))

    found, rows = results.run_each(sources, estimate, show, as_csv, as_json, bool(report or output))
    if report:
        from ddsp_dereverb.report.rooms import estimate_report

        estimate_report(report, found, overwrite)
    if output and found:
        save(found[0], output, form or "mono", overwrite)
    console.exit_if_failed(rows)
