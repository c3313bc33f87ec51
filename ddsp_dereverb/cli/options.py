"""The arguments and options that several commands take."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ddsp_dereverb.limits import HIGHEST_RATE, LOWEST_RATE, MOST_CHANNELS

if TYPE_CHECKING:
    from ddsp_dereverb.io.manifests import Manifest

Command = Callable[..., None]
Decorator = Callable[[Command], Command]

RATE = click.IntRange(LOWEST_RATE, HIGHEST_RATE)
PATH = click.Path(path_type=Path)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
device_option = click.option(
    "--device",
    default="auto",
    show_default=True,
    metavar="DEVICE",
    help="auto, cpu, cuda, cuda:N or mps.",
)
measurement_option = click.option(
    "--measurement",
    type=click.IntRange(1),
    metavar="N",
    help="Which measurement of a SOFA file to use.  [default: 1]",
)


def check_response_name(
    context: click.Context, _: click.Parameter, path: Path | None
) -> Path | None:
    if path and path.suffix.lower() not in (".wav", ".sofa"):
        raise click.BadParameter(f"end the name {path} in .wav or .sofa", context)
    return path


save_response_option = click.option(
    "--save-response",
    type=PATH,
    metavar="FILE",
    callback=check_response_name,
    help="Also write the impulse response, as .wav or .sofa.",
)


def stacked(*options: Decorator) -> Decorator:
    """One decorator for several, which the help lists in this order."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


reduction_options = stacked(
    click.option(
        "--noise-reduction",
        type=click.FloatRange(min=0),
        metavar="DB",
        help="How far noise is lowered. 0 keeps it, and takes out only the room.  [default: 30]",
    ),
    click.option(
        "--reverb-reduction",
        type=click.FloatRange(min=0),
        metavar="DB",
        help="How far the room is lowered. 0 keeps it.  [default: as far as it can be]",
    ),
)
live_options = stacked(
    click.option(
        "--channels",
        type=click.IntRange(1, MOST_CHANNELS),
        default=1,
        metavar="N",
        help="How many, interleaved. They are cleaned as one pair or array.  [default: 1]",
    ),
    click.option(
        "--makeup/--no-makeup",
        default=True,
        help="Give the voice back the level that it had with its room.  [default: do]",
    ),
)


def files_argument(name: str = "files", required: bool = True) -> Decorator:
    # Unreadable files are reported in their turn, so click must not check them.
    unchecked = click.Path(path_type=Path, readable=False)
    return click.argument(name, nargs=-1, required=required, type=unchecked)


def files_or_manifest(name: str = "files") -> Decorator:
    text = "Take the input from a list of paths, a table, a wav.scp, or a NeMo or lhotse manifest."
    manifest = click.option("--manifest", type=PATH, metavar="FILE", help=text)
    column = click.option(
        "--column",
        metavar="NAME|N",
        expose_value=False,
        callback=lambda context, _, column: context.meta.update(column=column),
        help="The manifest's column of audio files, if it has several.",
    )
    return stacked(files_argument(name, required=False), manifest, column)


def open_manifest(path: Path) -> "Manifest":
    """With the `--column` of the command that is running."""
    from ddsp_dereverb.io.manifests import Manifest

    return Manifest(path, click.get_current_context().meta.get("column"))


def check_one_source(files: Sequence[Path], manifest: Path | None) -> None:
    if files and manifest:
        raise click.UsageError(f"--manifest names all the input; leave out {files[0]}")
    if not manifest and click.get_current_context().meta.get("column") is not None:
        raise click.UsageError("--column names a column of a manifest; add --manifest")
    if not files and not manifest:
        raise click.UsageError("Missing input: name files, folders or patterns, or give --manifest")


def output_option(text: str) -> Decorator:
    return click.option("-o", "--output", type=PATH, required=True, help=text)


def overwrite_option(text: str) -> Decorator:
    return click.option("--overwrite", is_flag=True, help=text)


def report_option(text: str) -> Decorator:
    return click.option("--report", type=PATH, metavar="FILE.html", help=text)


def check_report_name(report: Path | None) -> None:
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise click.UsageError(f"--report writes a web page; end the name {report} in .html")
