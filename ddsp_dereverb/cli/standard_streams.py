"""`-` as an input or output of the commands that need whole files, by way of a temporary one."""

import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from ddsp_dereverb.cli.options import open_manifest

if TYPE_CHECKING:
    from ddsp_dereverb.batches import BatchOptions, FileResult

DASH = Path("-")


def _check_usage(inputs: Sequence[Path], output: Path) -> None:
    if len(inputs) > 1 and DASH in (*inputs, output):
        raise click.UsageError("- stands for one file; give a single input")
    if output == DASH and inputs[0] != DASH and not inputs[0].is_file():
        raise click.UsageError(f"-o - needs one file as its input, which {inputs[0]} is not")
    if (inputs[0] == DASH and sys.stdin.isatty()) or (output == DASH and sys.stdout.isatty()):
        raise click.UsageError("- stands for a pipe or a redirected file, not a terminal")


def _receive(copy: Path) -> None:
    """A file that is redirected hands on its permissions, as it would if it were named."""
    copy.parent.mkdir()
    with copy.open("wb") as file:
        shutil.copyfileobj(sys.stdin.buffer, file)
    with suppress(OSError):
        if stat.S_ISREG(mode := os.fstat(sys.stdin.fileno()).st_mode):
            copy.chmod(0o600 | 0o011 * (mode >> 3 & mode & 0o7))


def _sent(result: "FileResult", sink: BinaryIO) -> "FileResult":
    for path in result.outputs:
        with path.open("rb") as file:
            shutil.copyfileobj(file, sink)
    sink.flush()
    return replace(result, outputs=[DASH] * len(result.outputs))


@contextmanager
def spooled(
    run: Callable[..., list["FileResult"]],
    inputs: Sequence[Path],
    manifest: Path | None,
    output: Path,
    model: object,
) -> Iterator[Callable[["BatchOptions"], list["FileResult"]]]:
    """`run` on these, for any options. While the sound goes to stdout, the summary does not."""
    if manifest and DASH in (manifest, output):
        raise click.UsageError("--manifest needs a file and an output folder, and - is neither")
    if DASH not in (*inputs, output):
        yield lambda options: run(
            open_manifest(manifest) if manifest else inputs, output, model, options
        )
        return
    _check_usage(inputs, output)
    sink = sys.stdout.buffer
    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stdout(sys.stderr if output == DASH else sys.stdout),
    ):
        source = Path(folder, "in", "stdin") if inputs[0] == DASH else inputs[0]
        if inputs[0] == DASH:
            _receive(source)

        def run_spooled(options: "BatchOptions") -> list["FileResult"]:
            target = Path(folder, "out") if output == DASH else output
            results = run([source], target, model, options)
            results = [replace(result, file=inputs[0]) for result in results]
            return [_sent(result, sink) for result in results] if output == DASH else results

        yield run_spooled
