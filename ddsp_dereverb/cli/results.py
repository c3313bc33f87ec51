"""For the commands that print figures: their inputs, and a table, CSV or JSON of each."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import click
from tabulate import tabulate

from ddsp_dereverb.cli import console
from ddsp_dereverb.cli.options import Args
from ddsp_dereverb.errors import FileError, MissingExtraError
from ddsp_dereverb.io.atomic import check_output
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.manifests import Entry, Manifest, is_manifest
from ddsp_dereverb.io.manifests.entry import Source, file_of, keys_of, said_of
from ddsp_dereverb.io.manifests.manifest import one_column

Input = Path | Entry
S = TypeVar("S", bound=Input)
Row = dict[str, Any]


def find_files(arguments: Iterable[Path]) -> list[Path]:
    def note(passed_over: list[Path]) -> None:
        click.echo(console.describe_passed_over(passed_over), err=True)

    return [path for argument in arguments for path in find_audio([argument], note)]


def find_sources(args: Args) -> Iterable[Input]:
    """The files that the arguments stand for, or the entries of a manifest."""
    if args.manifest:
        return Manifest(args.manifest, args.column).entries()
    return find_files(args.files)


def each_file(sources: Iterable[S], work: Callable[[S], Row]) -> list[Row]:
    """One row per file or entry. One that fails gets an `error` and costs no other its turn."""
    rows = []
    for source in sources:
        try:
            with console.one_line_warnings(Warning) as notes:
                row = work(source)
        except MissingExtraError:
            raise
        except Exception as error:
            blamed = source.blamed(error) if isinstance(source, Entry) else error
            row = {"error": console.complain(blamed, file_of(source))}
        else:
            row = row | {"warnings": [*notes, *row.get("warnings", ())]}
        if reason := row.get("reason"):
            console.warn(said_of(source, reason.but(cause=f"no estimate: {reason.cause}")))
        rows.append(keys_of(source) | row)
    return rows


def run_each(
    sources: Iterable[S],
    work: Callable[[S], Any],
    show: Callable[[Any], None],
    report: Callable[..., None],
    args: Args,
) -> list[Any]:
    """Print every result, by `show` or by its `record` or `csv_rows`, and write any `report`.

    It exits with 1 if an input failed. It returns the results if a file is to be written of them.
    """
    from ddsp_dereverb.report.tables import to_csv

    if args.report:
        inputs = [args.manifest] if args.manifest else map(file_of, sources)
        check_output(args.report, inputs, args.overwrite)
    results, lines = [], []

    def one(source: S) -> Row:
        result = work(source)
        if args.csv:
            lines.extend(result.csv_rows())
        elif not args.json:
            show(result)
        if args.report or args.output:
            results.append(result)
        return result.record()

    rows = each_file(sources, one)
    if args.json:
        console.print_json(rows)
    elif args.csv:
        click.echo(to_csv([*lines, *(row for row in rows if "error" in row)]), nl=False)
    if args.report and results:
        report(args.report, results, overwrite=args.overwrite)
        click.echo(f"report: {args.report}", err=True)
    console.exit_if_failed(rows)
    return results


def print_titled(title: str, table: Any) -> None:
    """A report's `Table`, with its numbers to the right and its notes below."""
    headers = [header.replace(" (", "\n(").replace("IACC ", "IACC\n") for header in table.headers]
    alignment = ["left", *["right"] * (len(headers) - 1)]
    body = tabulate(table.rows, headers, disable_numparse=True, colalign=alignment)
    click.echo("\n".join([click.format_filename(title), body, *table.notes, ""]))


class Partners:
    """What `score` compares with: one file for all, or a namesake in a folder or a manifest."""

    def __init__(self, source: Path | None) -> None:
        self._source, self._is_folder = source, False
        self._is_list = source is not None and (source.is_dir() or is_manifest(source))
        self._namesakes: dict[str, list[Input]] = {}
        if source and self._is_list:
            for each in self._listed(source):
                self._namesakes.setdefault(_name(each).stem, []).append(each)

    def _listed(self, source: Path) -> Iterator[Input]:
        try:
            if source.is_dir():
                yield from find_audio([source])
                self._is_folder = True
                return
        except FileError as error:
            if error.code != "is_manifest":
                raise
        for entry in one_column(source).entries():
            if entry.error and not entry.id:
                console.warn(entry.error.message)
            else:
                yield replace(entry, record=None)

    def of(self, source: Input) -> Input | None:
        if not self._is_list:
            return self._source
        found = self._likest(source)
        if not found and isinstance(source, Entry) and self._is_folder:
            # The folder may hold the whole recordings, of which the same stretch is meant.
            files = self._likest(source.path)
            found = [replace(source, sources=(Source(str(file)),)) for file in files]
        if len(found) != 1:
            kind = "file" if self._is_folder else "line"
            count = f"several {kind}s" if found else f"no {kind}"
            name = f"for the id {source.id}" if isinstance(source, Entry) else "of this name"
            cause = f"{self._source} has {count} {name}"
            raise FileError(file_of(source), "no_namesake", cause, "name the one to use")
        return found[0]

    def _likest(self, source: Input) -> list[Input]:
        """Subfolders can repeat a name; the one whose path ends most like the input's is meant."""
        name, id = _name(source), _own_id(source)
        candidates = self._namesakes.get(name.stem, [])
        candidates = [each for each in candidates if not id or _own_id(each) in (id, None)]
        likeness = [_shared_ending(name, _name(each)) for each in candidates]
        best = max(likeness, default=None)
        return [each for each, like in zip(candidates, likeness, strict=True) if like == best]


def _own_id(source: Input) -> str | None:
    return source.id if isinstance(source, Entry) and source.has_id else None


def _name(source: Input) -> Path:
    """An entry goes by the name that its output would have."""
    if isinstance(source, Path):
        return source
    folder = Path() if source.has_id else source.path.parent
    return folder / f"{source.id}{source.path.suffix or '.wav'}"


def _shared_ending(first: Path, second: Path) -> tuple[int, bool]:
    """How many folders two paths end in alike, and whether their suffixes agree."""
    folders = zip(first.parent.parts[::-1], second.parent.parts[::-1], strict=False)
    return [*(a == b for a, b in folders), False].index(False), first.suffix == second.suffix
