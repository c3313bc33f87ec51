"""Running audio files into audio files: this rank's share, `-` for a pipe, progress, a summary."""

import os
import shutil
import signal
import stat
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, redirect_stdout, suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import click
from tqdm import tqdm

from ddsp_dereverb.batches import BatchOptions, FileResult
from ddsp_dereverb.batches.devices import current_rank, leave, note_idle_tasks
from ddsp_dereverb.batches.heap import share_heap
from ddsp_dereverb.cli import console
from ddsp_dereverb.cli.options import Args
from ddsp_dereverb.cli.remedies import for_command
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.interrupts import removed_on_quitting, stopping_on
from ddsp_dereverb.io.atomic import check_output
from ddsp_dereverb.io.manifests import Manifest
from ddsp_dereverb.io.manifests.entry import keys_of, said_of

Run = Callable[..., list[FileResult]]
DASH = Path("-")
_BAR = "{percentage:3.0f}%|{bar}| {n:.0f}/{total:.0f} s of audio, {remaining} left"


def plan_report(args: Args, *others: Path | None) -> bool:
    """Make `args.report` this rank's page. Returns whether it may replace a file.

    `others` are further inputs.
    """
    if args.report is None:
        return False
    if DASH in (*args.inputs, args.output):
        raise click.UsageError("--report reads the sound again, which - does not allow; name files")
    if (rank := current_rank()).count > 1:
        args.report = args.report.with_stem(f"{args.report.stem}.rank{rank.index}")
    replaces: bool = args.overwrite
    # A resumed run reports on the files that were finished before, too.
    if args.resume and args.report.is_file():
        with args.report.open("rb") as page:
            replaces |= b'<meta name="generator" content="ddsp-dereverb">' in page.read(512)
    check_output(args.report, filter(None, [*args.inputs, args.manifest, *others]), replaces)
    return replaces


@contextmanager
def batch(run: Run, model: object, args: Args, **of_all: str) -> Iterator[list[FileResult]]:
    """Run this rank's share, print the summary and yield the results. Then exit 1 if any failed.

    `run` is called as `dereverb_files` is. Every row of JSON ends with `of_all`.
    """
    if DASH in (*args.inputs, args.manifest, args.output):
        _check_pipe(args)
        run = partial(_spooled, run, sys.stdout.buffer)
    share_heap()
    rank, failed = current_rank(), True
    note_idle_tasks(rank)
    progress = _Progress(shown=rank.index == 0)
    # While the sound goes to stdout, the summary does not.
    with console.wrong_call(), redirect_stdout(sys.stderr if args.output == DASH else sys.stdout):
        options = BatchOptions(
            **args.named(*(each.name for each in fields(BatchOptions) if each.name in vars(args))),
            rank=rank.index,
            world_size=rank.count,
            on_progress=progress.update,
            on_result=progress.report,
            on_passed_over=progress.passed_over.extend if rank.index == 0 else None,
            on_manifest=progress.note_manifest,
        )
        # Unwind as on Ctrl-C, so that unfinished output is removed.
        with closing(progress), stopping_on(signal.SIGTERM, SystemExit(128 + signal.SIGTERM)):
            inputs = Manifest(args.manifest, args.column) if args.manifest else args.inputs
            results = run(inputs, args.output, model, options)
        if args.json:
            console.print_json([_json_row(result) | of_all for result in results])
        elif results:
            _print_results(results)
    progress.conclude(results, f"rank {rank.index} of {rank.count}: " * (rank.count > 1))
    try:
        yield results
        failed = any(result.error for result in results)
    finally:
        leave(rank, failed)
    if failed:
        raise SystemExit(1)


def _check_pipe(args: Args) -> None:
    if args.manifest:
        raise click.UsageError("--manifest needs a file and an output folder, and - is neither")
    source, *more = args.inputs
    if more:
        raise click.UsageError("- stands for one file; give a single input")
    if source != DASH and not source.is_file():
        raise click.UsageError(f"-o - needs one file as its input, which {source} is not")
    if (source == DASH and sys.stdin.isatty()) or (args.output == DASH and sys.stdout.isatty()):
        raise click.UsageError("- stands for a pipe or a redirected file, not a terminal")


def _spooled(
    run: Run, sink: BinaryIO, inputs: tuple[Path], output: Path, model: object, options: Any
) -> list[FileResult]:
    """`run` needs whole files, so temporary ones stand for stdin and stdout."""
    with tempfile.TemporaryDirectory() as folder, removed_on_quitting(Path(folder)):
        source = _received(Path(folder, "in", "stdin")) if inputs[0] == DASH else inputs[0]
        target = Path(folder, "out") if output == DASH else output
        results = run([source], target, model, replace(options, on_result=None))
        for result in results:
            # Its problems are told only now, under the name that the user knows.
            result.file = inputs[0]
            if isinstance(error := result.error, FileError) and error.path == source:
                result.error = FileError(inputs[0], error.problem)
                result.error.__cause__ = error  # for --debug
            options.on_result(result)
            if output == DASH:
                for path in result.outputs:
                    with path.open("rb") as file:
                        shutil.copyfileobj(file, sink)
                result.outputs = [DASH] * len(result.outputs)
    sink.flush()
    return results


def _received(copy: Path) -> Path:
    """A file that is redirected hands on its permissions, as it would if it were named."""
    copy.parent.mkdir()
    with copy.open("wb") as file:
        shutil.copyfileobj(sys.stdin.buffer, file)
    with suppress(OSError):
        if stat.S_ISREG(mode := os.fstat(sys.stdin.fileno()).st_mode):
            copy.chmod(0o600 | 0o011 * (mode >> 3 & mode & 0o7))
    return copy


class _Progress:
    """All that goes to stderr: a bar on a terminal, each file's problems above it, and a tally."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bar: tqdm | None = None
        self._manifests: list[str] = []
        self.passed_over: list[Path] = []

    def update(self, done: float, total: float) -> None:
        if self._bar is None and self._shown and total:
            self._bar = tqdm(total=total, bar_format=_BAR, leave=False, disable=None, smoothing=0)
        if self._bar is not None:
            self._bar.total = total  # which for a manifest is an estimate
            self._bar.update(min(done, total) - self._bar.n)

    def report(self, result: FileResult) -> None:
        with tqdm.external_write_mode(sys.stderr):
            for warning in result.warnings:
                console.warn(said_of(result.entry or result.file, warning))
            if result.error:
                console.complain(result.error, result.file)

    def note_manifest(self, path: Path, entries: int, of: int) -> None:
        self._manifests.append(f"manifest: {console.title(path)} ({entries} of {of} entries)")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def conclude(self, results: list[FileResult], prefix: str) -> None:
        counts = Counter(result.status for result in results)
        tally = [f"{count} {status}" for status, count in counts.items()] or ["no files"]
        if self.passed_over:
            tally.append(console.describe_passed_over(self.passed_over))
        click.echo("\n".join([prefix + ", ".join(tally), *self._manifests]), err=True)


def _json_row(result: FileResult) -> dict[str, Any]:
    figures = ("status", "outputs", "method", "gain_db", "channel_gains_db", "change_db")
    return {
        **keys_of(result.entry or result.file),
        **{key: getattr(result, key) for key in (*figures, "music_seconds")},
        "music": [piece._asdict() for piece in result.music],
        "sounds": [piece._asdict() for piece in result.sounds],
        **{key: getattr(result, key) for key in ("fit", "notes", "warnings")},
        "error": result.error and console.describe(result.error, result.file),
    }


def _print_results(results: list[FileResult]) -> None:
    def row(result: FileResult) -> dict[str, Any]:
        gains = ["-" if gain is None else f"{gain:+z.1f}" for gain in result.channel_gains_db]
        gain = " ".join(gains if len(set(gains)) > 1 else gains[:1])
        return {
            "id" if results[0].entry else "file": console.title(result.entry or result.file),
            "status": result.status,
            "method": result.method,
            "gain": f"{gain} dB" if gain else None,
            "warnings": len(result.warnings) or None,
            "output": "\n".join(map(click.format_filename, result.outputs)) or None,
        }

    console.print_table(map(row, results))
    for result in results:
        for note in result.notes:
            click.echo(f"{console.title(result.entry or result.file)}: {for_command(note)}")
