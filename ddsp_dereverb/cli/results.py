"""What `analyze` and `score` share: finding the inputs, and a table, CSV or JSON of each."""

import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import click
from tabulate import tabulate

from ddsp_dereverb.cli import console
from ddsp_dereverb.cli.options import (
    check_report_name,
    json_option,
    open_manifest,
    overwrite_option,
    report_option,
    stacked,
)
from ddsp_dereverb.errors import Message

if TYPE_CHECKING:
    from ddsp_dereverb.io.manifests import Entry
    from ddsp_dereverb.report.tables import Table


class Result(Protocol):
    def record(self) -> dict[str, Any]: ...

    def csv_rows(self) -> list[dict[str, Any]]: ...


R = TypeVar("R", bound=Result)

output_options = stacked(
    report_option("Also write a web page."),
    overwrite_option("Replace existing output."),
    click.option("--csv", "as_csv", is_flag=True, help="Print the result as CSV."),
    json_option,
)


def check_usage(report: Path | None, as_csv: bool, as_json: bool) -> None:
    if as_csv and as_json:
        raise click.UsageError("--csv and --json both print to stdout; choose one")
    check_report_name(report)


def print_titled(title: str, table: "Table") -> None:
    """A titled table with its numbers to the right, and its notes below."""
    headers = [header.replace(" (", "\n(").replace("IACC ", "IACC\n") for header in table.headers]
    alignment = ["left", *["right"] * (len(headers) - 1)]
    body = tabulate(table.rows, headers, disable_numparse=True, colalign=alignment)
    click.echo("\n".join([click.format_filename(title), body, *table.notes, ""]))


def run_each(
    files: Iterable[console.S],
    work: Callable[[console.S], R],
    show: Callable[[R], None],
    as_csv: bool,
    as_json: bool,
    keep: bool,
) -> tuple[list[R], list[dict[str, Any]]]:
    """Print every file's result. Returns the results if `keep`, and the JSON rows."""
    from ddsp_dereverb.report.tables import to_csv

    results: list[R] = []
    lines: list[dict[str, Any]] = []

    def one(path: console.S) -> dict[str, Any]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = work(path)
        notes = list(dict.fromkeys(Message.of(warning.message) for warning in caught))
        for note in notes:
            console.warn(note)
        if as_csv:
            lines.extend(result.csv_rows())
        elif not as_json:
            show(result)
        if keep:
            results.append(result)
        return {**result.record(), "warnings": notes}

    rows = console.each_file(files, one)
    if as_json:
        console.print_json(rows)
    elif as_csv:
        click.echo(to_csv([*lines, *(row for row in rows if "error" in row)]), nl=False)
    return results, rows


def find_inputs(files: Iterable[Path], report: Path | None, overwrite: bool) -> list[Path]:
    """The files that the arguments stand for. A report that could not be written is refused now."""
    from ddsp_dereverb.io.atomic import check_output
    from ddsp_dereverb.io.find import find_audio

    found = [
        path for argument in files for path in find_audio([argument], console.note_passed_over)
    ]
    if report:
        check_output(report, found, overwrite)
    return found


def find_sources(
    files: Iterable[Path],
    manifest: Path | None,
    report: Path | None = None,
    overwrite: bool = False,
) -> Iterable["Path | Entry"]:
    """`find_inputs`, or the entries of a manifest."""
    from ddsp_dereverb.io.atomic import check_output

    if manifest is None:
        return find_inputs(files, report, overwrite)
    if report:
        check_output(report, [manifest], overwrite)
    return open_manifest(manifest).entries()
