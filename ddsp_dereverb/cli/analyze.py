"""`ddsp-dereverb analyze`"""

from pathlib import Path
from typing import Any

import click

from ddsp_dereverb.cli import console, results
from ddsp_dereverb.cli.options import (
    PATH,
)

POSITIVE = click.FloatRange(0, min_open=True)


@click.command("analyze")
@click.option(
    "--bands", type=click.Choice(["octave", "third"]), default="octave", show_default=True
)
@click.option("--sweep", type=PATH, help="FILES are recordings of this sweep.")
@click.option("--inverse", type=PATH, help="FILES are sweeps with this inverse filter.")
@click.option(
    "--sweep-range",
    type=(POSITIVE, POSITIVE, click.FloatRange(0.1, 300)),
    metavar="START_HZ END_HZ SECONDS",
    help="FILES are recordings of this exponential sweep.",
)
@click.option(
    "--smoothing",
    type=click.Choice(["schroeder", "median"]),
    default="schroeder",
    show_default=True,
    help="The curve that decay times are fitted to.",
)
@click.option(
    "--window-ms",
    type=click.FloatRange(1, 2000),
    metavar="MS",
    help="The window of the moving median.  [default: 20]",
)
@click.option("--hilbert", is_flag=True, help="Take the energy from the Hilbert envelope.")
@click.option("--time-reversed", is_flag=True, help="Filter backwards, for very short decays.")
@click.option(
    "--edt-start-db",
    type=click.FloatRange(-5, 0),
    default=0.0,
    metavar="DB",
    help="Where the 10 dB of EDT start: 0 as in ISO 3382-1, or -1 as in some tools.",
)
@results.result_options
@console.guarded
def command(
    files: tuple[Path, ...],
    sweep: Path | None,
    inverse: Path | None,
    sweep_range: tuple[float, float, float] | None,
    window_ms: float | None,
    report: Path | None,
    overwrite: bool,
    as_csv: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Measure reverberation time, clarity and other ISO 3382 parameters.

    FILES are impulse responses, .room profiles, or recordings of a sweep.

    \b
      ddsp-dereverb analyze hall.wav --bands third
      ddsp-dereverb analyze recorded.wav --sweep sweep.wav --report hall.html
    """
    results.check_usage(report, as_csv, as_json)
    if sum(map(bool, (sweep, inverse, sweep_range))) > 1:
        raise click.UsageError("give only one of --sweep, --inverse and --sweep-range")
    if sweep_range and not sweep_range[0] < sweep_range[1]:
        raise click.UsageError("--sweep-range rises: give START_HZ below END_HZ")
    if settings["smoothing"] == "median":
        settings["median_window"] = (window_ms or 20) / 1000
    elif window_ms:
        raise click.UsageError("--window-ms is the moving median's; add --smoothing median")

    from ddsp_dereverb.report.analysis import Analysis
    from ddsp_dereverb.report.responses import load_response

    def analyse(path: Path) -> Analysis:
        return Analysis.of(str(path), *load_response(path, sweep, inverse, sweep_range), **settings)

    def show(analysis: Analysis) -> None:
        for channel in analysis.channels:
            which = f", channel {channel + 1}" * (len(analysis.channels) > 1)
            results.print_titled(
                f"{analysis.name}{which} ({analysis.details})", analysis.table(channel)
            )

    paths = results.find_inputs(files, report, overwrite)
    analyses, rows = results.run_each(paths, analyse, show, as_csv, as_json, keep=bool(report))
    if report and analyses:
        from ddsp_dereverb.report.pages import analysis_report

        analysis_report(report, analyses, overwrite)
        click.echo(f"report: {report}", err=True)
    console.exit_if_failed(rows)
