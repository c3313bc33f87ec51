"""The arguments and options that several commands take."""

from collections.abc import Callable
from pathlib import Path

import click

Command = Callable[..., None]
Decorator = Callable[[Command], Command]

PATH = click.Path(path_type=Path)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def stacked(*options: Decorator) -> Decorator:
    """One decorator for several, which the help lists in this order."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def files_argument(name: str = "files") -> Decorator:
    # Unreadable files are reported in their turn, so click must not check them.
    unchecked = click.Path(path_type=Path, readable=False)
    return click.argument(name, nargs=-1, required=True, type=unchecked)


def output_option(text: str) -> Decorator:
    return click.option("-o", "--output", type=PATH, required=True, help=text)


def overwrite_option(text: str) -> Decorator:
    return click.option("--overwrite", is_flag=True, help=text)


def report_option(text: str) -> Decorator:
    return click.option("--report", type=PATH, metavar="FILE.html", help=text)


def check_report_name(report: Path | None) -> None:
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise click.UsageError(f"--report writes a web page; end the name {report} in .html")
