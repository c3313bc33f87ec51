"""`ddsp-dereverb analyze`"""

from pathlib import Path
from typing import Any

import click

from ddsp_dereverb.cli import console, results
from ddsp_dereverb.cli.options import PATH, files_argument, measurement_option, save_response_option
from ddsp_dereverb.cli.remedies import REMEDIES
from ddsp_dereverb.errors import InputError, Message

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
@click.option(
    "--snr-db",
    type=click.FloatRange(-100, 100),
    metavar="DB",
    help="How far speech stands above the noise, for the STI.  [default: no noise]",
)
@measurement_option
@save_response_option
@files_argument()
@results.output_options
@console.guarded
def command(
    files: tuple[Path, ...],
    sweep: Path | None,
    inverse: Path | None,
    sweep_range: tuple[float, float, float] | None,
    window_ms: float | None,
    measurement: int | None,
    save_response: Path | None,
    report: Path | None,
    overwrite: bool,
    as_csv: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Measure reverberation time, clarity and other ISO 3382 parameters.

    FILES are impulse responses (audio, SOFA or REW text), .room profiles, or recordings of a
    sweep, of balloons, or of noise that is switched off.

    \b
      ddsp-dereverb analyze hall.wav --bands third
      ddsp-dereverb analyze recorded.wav --sweep sweep.wav --report hall.html
    """
    results.check_usage(report, as_csv, as_json)
    if sum(map(bool, (sweep, inverse, sweep_range))) > 1:
        raise click.UsageError("give only one of --sweep, --inverse and --sweep-range")
    if measurement and (sweep or inverse or sweep_range):
        raise click.UsageError("--measurement is for SOFA files, not for recordings of a sweep")
    if sweep_range and not sweep_range[0] < sweep_range[1]:
        raise click.UsageError("--sweep-range rises: give START_HZ below END_HZ")
    if settings["smoothing"] == "median":
        settings["median_window"] = (window_ms or 20) / 1000
    elif window_ms:
        raise click.UsageError("--window-ms is the moving median's; add --smoothing median")

    from ddsp_dereverb.io.atomic import check_output
    from ddsp_dereverb.io.responses import write_response
    from ddsp_dereverb.report.analysis import Analysis
    from ddsp_dereverb.report.responses import load_measured

    def analyse(path: Path) -> Analysis:
        loaded = load_measured(path, sweep, inverse, sweep_range, measurement)
        if save_response and loaded.bursts:
            cause = "switched-off noise gives no response"
            raise InputError(Message("no_response", cause, "leave --save-response out"))
        if save_response and not loaded.has_decay:
            raise InputError(loaded.notes[0])
        if save_response:
            write_response(save_response, loaded.response, loaded.rate, overwrite)
            click.echo(f"response: {save_response}", err=True)
        return Analysis.of(str(path), *loaded, **settings)

    def show(analysis: Analysis) -> None:
        if not analysis.has_decay:
            click.echo(f"{click.format_filename(analysis.name)}: no figures, see the warning\n")
            return
        for channel in analysis.channels:
            which = f", channel {channel + 1}" * (len(analysis.channels) > 1)
            results.print_titled(
                f"{analysis.name}{which} ({analysis.details})", analysis.table(channel)
            )

    paths = results.find_inputs(files, report, overwrite)
    if save_response and len(paths) > 1:
        raise click.UsageError("--save-response writes one file; give one input")
    if save_response:
        check_output(save_response, filter(None, (*paths, sweep, inverse)), overwrite)
    analyses, rows = results.run_each(paths, analyse, show, as_csv, as_json, keep=bool(report))
    if report and analyses:
        from ddsp_dereverb.report.pages import analysis_report

        analysis_report(report, analyses, overwrite, REMEDIES)
        click.echo(f"report: {report}", err=True)
    console.exit_if_failed(rows)
