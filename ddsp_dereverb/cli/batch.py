"""What the commands that turn audio files into audio files share: options, progress, summary."""

import re
import signal
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from tqdm import tqdm

from ddsp_dereverb.cli import console
from ddsp_dereverb.cli.options import (
    check_report_name,
    device_option,
    files_or_manifest,
    json_option,
    output_option,
    overwrite_option,
    stacked,
)
from ddsp_dereverb.cli.remedies import for_command
from ddsp_dereverb.cli.standard_streams import DASH
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.interrupts import stopping_on

if TYPE_CHECKING:
    from ddsp_dereverb.batches import BatchOptions, FileResult


def _channel_numbers(_: click.Context, __: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    numbers: list[int] = []
    for item in text.split(","):
        span = re.fullmatch(r"\s*(\d{1,3})(?:\s*-\s*(\d{1,3}))?\s*", item)
        if not span or not 0 < int(span[1]) <= int(span[2] or span[1]):
            raise click.BadParameter(f"cannot read '{text}'; count from 1, as in 1,3-4")
        numbers += range(int(span[1]), int(span[2] or span[1]) + 1)
    return numbers


makeup_options = stacked(
    click.option(
        "--makeup/--no-makeup",
        default=True,
        help="Bring the cleaned sound back to the input's level.  [default: do]",
    ),
    click.option(
        "--link/--no-link",
        default=None,
        help="One make-up gain for all channels, or one each.  [default: one per array or pair]",
    ),
)
batch_options = stacked(
    files_or_manifest("inputs"),
    output_option("A folder, or for one input file the name of an audio or video file."),
    click.option(
        "--format",
        metavar="FORMAT",
        help="wav, rf64, flac, aiff, ogg, opus, mp3, ...  [default: the input's; wav if lossy]",
    ),
    click.option(
        "--subtype",
        metavar="SUBTYPE",
        help="pcm_16, pcm_24, pcm_32, float, ...  [default: the input's; pcm_24 if lossy]",
    ),
    click.option(
        "--keep-video", is_flag=True, help="Write videos back as videos, with the new sound."
    ),
    click.option(
        "--keep-location",
        is_flag=True,
        help="Carry over where the input was recorded, such as a phone's GPS position.",
    ),
    click.option(
        "--track",
        type=click.IntRange(min=1),
        metavar="N",
        help="Which sound track, counted from 1.  [default: the one a player takes]",
    ),
    click.option(
        "--channels",
        callback=_channel_numbers,
        metavar="LIST",
        help="Process only these, as in 1,3-4. The others pass unchanged.",
    ),
    click.option(
        "--loudness",
        type=float,
        metavar="LUFS",
        help="A target loudness, such as -16 for a podcast or -23 for broadcast.",
    ),
    overwrite_option("Replace existing output, but never an input."),
    click.option(
        "--resume",
        is_flag=True,
        help="Skip the outputs that are up to date, and make the others again.",
    ),
    device_option,
    click.option(
        "--batch-size",
        type=click.IntRange(min=1),
        metavar="N",
        help="Files, or blocks of long files, per call.  [default: by a GPU's memory; 1 on a CPU]",
    ),
    click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Blocks side by side, on one core each.  [default: by cores and memory]",
    ),
    click.option(
        "--half",
        is_flag=True,
        help="Run the networks in bfloat16. Quicker on recent processors, and rounds more.",
    ),
    json_option,
)
_HEADERS = ("status", "method", "gain", "warnings", "output")
_BAR = "{percentage:3.0f}%|{bar}| {n:.0f}/{total:.0f} s of audio, {remaining} left"


def planned_report(
    report: Path | None,
    inputs: Sequence[Path],
    output: Path,
    others: Sequence[Path | None],
    settings: dict[str, Any],
) -> tuple[Path | None, bool]:
    """This rank's page, and whether it may replace a file. `others` are further inputs."""
    from ddsp_dereverb.batches.ranks import current_rank
    from ddsp_dereverb.io.atomic import check_output

    if report is None:
        return None, False
    if DASH in (*inputs, output):
        raise click.UsageError("--report reads the sound again, which - does not allow; name files")
    check_report_name(report)
    if (rank := current_rank()).count > 1:
        report = report.with_stem(f"{report.stem}.rank{rank.index}")
    replaces = settings["overwrite"]
    # A resumed run reports on the files that were finished before, too.
    if settings["resume"] and report.is_file():
        with report.open("rb") as page:
            replaces |= b'<meta name="generator" content="ddsp-dereverb">' in page.read(512)
    check_output(report, [*inputs, *filter(None, others)], replaces)
    return report, replaces


@contextmanager
def batch(
    run: Callable[["BatchOptions"], list["FileResult"]],
    as_json: bool,
    chain: str | None = None,
    **settings: Any,
) -> Iterator[list["FileResult"]]:
    """Run this rank's share, print the summary and yield the results. Then exit 1 if any failed."""
    from ddsp_dereverb.batches import BatchOptions
    from ddsp_dereverb.batches.devices import choose_device
    from ddsp_dereverb.batches.heap import share_heap
    from ddsp_dereverb.batches.ranks import current_rank, leave, note_idle_tasks

    share_heap()
    rank, failed = current_rank(), True
    note_idle_tasks(rank)
    progress = _Progress(shown=rank.index == 0)
    passed_over: list[Path] = []
    manifests: list[str] = []

    def note_manifest(path: Path, entries: int, of: int) -> None:
        manifests.append(f"manifest: {click.format_filename(path)} ({entries} of {of} entries)")

    try:
        options = BatchOptions(
            **settings,
            rank=rank.index,
            world_size=rank.count,
            on_progress=progress.update,
            on_result=progress.report,
            on_passed_over=passed_over.extend if rank.index == 0 else None,
            on_manifest=note_manifest,
        )
        choose_device(options.device)
    except InputError as error:
        raise click.UsageError(console.describe(error)) from error
    try:
        # Unwind as on Ctrl-C, so that unfinished output is removed.
        with stopping_on(signal.SIGTERM, SystemExit(128 + signal.SIGTERM)):
            results = run(options)
    finally:
        progress.close()
    prefix = f"rank {rank.index} of {rank.count}: " if rank.count > 1 else ""
    _summarise(results, passed_over, as_json, prefix, {"chain": chain} if chain else {})
    for line in manifests:
        click.echo(line, err=True)
    try:
        yield results
        failed = any(result.error for result in results)
    finally:
        leave(rank, failed)
    if failed:
        raise SystemExit(1)


class _Progress:
    """A bar on a terminal, with each file's problems printed above it as they come."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bar: tqdm | None = None

    def update(self, done: float, total: float) -> None:
        if self._bar is None and self._shown and total:
            self._bar = tqdm(total=total, bar_format=_BAR, leave=False, disable=None, smoothing=0)
        if self._bar is not None:
            self._bar.total = total  # which for a manifest is an estimate
            self._bar.update(min(done, total) - self._bar.n)

    def report(self, result: "FileResult") -> None:
        from ddsp_dereverb.io.manifests.entry import said_of

        with tqdm.external_write_mode(sys.stderr):
            for warning in result.warnings:
                console.warn(said_of(result.entry or result.file, warning))
            if result.error:
                console.complain(result.error, result.file)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _summarise(
    results: list["FileResult"],
    passed_over: list[Path],
    as_json: bool,
    prefix: str,
    of_all: dict[str, str],
) -> None:
    if as_json:
        console.print_json([_json_row(result) | of_all for result in results])
    elif results:
        first = "id" if results[0].entry else "file"
        console.print_table(map(_table_row, results), (first, *_HEADERS))
        for result in results:
            for note in result.notes:
                click.echo(f"{console.title(result.entry or result.file)}: {for_command(note)}")
    counts = Counter(result.status for result in results)
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    rest = f", {console.describe_passed_over(passed_over)}" if passed_over else ""
    click.echo(prefix + (tally or "no files") + rest, err=True)


def _json_row(result: "FileResult") -> dict[str, Any]:
    from ddsp_dereverb.io.manifests.entry import keys_of

    return {
        **keys_of(result.entry or result.file),
        "status": result.status,
        "outputs": result.outputs,
        "method": result.method,
        "gain_db": result.gain_db,
        "channel_gains_db": result.channel_gains_db,
        "change_db": result.change_db,
        "music_seconds": result.music_seconds,
        "music": [piece._asdict() for piece in result.music],
        "sounds": [piece._asdict() for piece in result.sounds],
        "fit": result.fit,
        "notes": result.notes,
        "warnings": result.warnings,
        "error": result.error and console.describe(result.error, result.file),
    }


def _table_row(result: "FileResult") -> tuple[Any, ...]:
    gains = ["-" if gain is None else f"{gain:+z.1f}" for gain in result.channel_gains_db]
    return (
        console.title(result.entry or result.file),
        result.status,
        result.method,
        f"{' '.join(gains if len(set(gains)) > 1 else gains[:1])} dB" if gains else None,
        len(result.warnings) or None,
        "\n".join(map(click.format_filename, result.outputs)) or None,
    )
