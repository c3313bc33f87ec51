"""`ddsp-dereverb calibrate`."""

import math
from pathlib import Path

import click

from ddsp_dereverb.cli.console import guarded, print_json, warn
from ddsp_dereverb.cli.options import (
    PATH,
    json_option,
    measurement_option,
    output_option,
    overwrite_option,
    report_option,
    save_response_option,
)


@click.command("calibrate")
@click.argument("recorded", type=PATH, required=False)
@click.option("--sweep", type=PATH, help="The sweep that was played.")
@click.option("--inverse", type=PATH, help="The sweep's inverse filter, in place of --sweep.")
@click.option("--ir", type=PATH, help="A response (audio, SOFA or REW text), not a recording.")
@measurement_option
@output_option("The room profile to write.")
@save_response_option
@report_option("Also write an HTML report.")
@overwrite_option("Replace existing output.")
@json_option
@guarded
def command(
    recorded: Path | None,
    sweep: Path | None,
    inverse: Path | None,
    ir: Path | None,
    measurement: int | None,
    output: Path,
    save_response: Path | None,
    report: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Make a room profile from a recording of a sweep.

    \b
      ddsp-dereverb calibrate recorded.wav --sweep sweep.wav -o studio.room
      ddsp-dereverb calibrate --ir response.wav -o studio.room
    """
    source = recorded or ir
    if source is None or [sweep, inverse, ir].count(None) != 2 or (recorded and ir):
        raise click.UsageError(
            "give RECORDED with --sweep or --inverse, or a response or a clap with --ir alone"
        )
    if measurement and not ir:
        raise click.UsageError("--measurement is for a SOFA file, given with --ir")
    outputs = list(filter(None, (output, report, save_response)))
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise click.UsageError("two of the outputs have one name; give each its own")
    from ddsp_dereverb import from_files
    from ddsp_dereverb.dereverb.verdict import judge
    from ddsp_dereverb.io.atomic import check_output
    from ddsp_dereverb.io.responses import write_response
    from ddsp_dereverb.io.saved.rooms import save_room

    inputs = list(filter(None, (source, sweep, inverse)))
    for path in outputs:
        check_output(path, inputs, overwrite)
    room = (
        from_files.room_from_response_file(ir, measurement)
        if ir
        else from_files.calibrate_file(source, sweep, inverse)
    )
    save_room(room, output, overwrite)
    if save_response:
        write_response(save_response, room.response, room.rate, overwrite)
    if report:
        from ddsp_dereverb.report import calibration_report

        calibration_report(report, room, source.name, overwrite)
    verdict = judge(room)
    for cause in verdict.causes:
        warn(cause.about(source))
    if as_json:
        keys = ("rate", "channels", "t60", "band_hz", "decay_range_db", "warnings")
        figures = {key: getattr(room, key) for key in keys}
        print_json([{"file": source, "output": output, "verdict": verdict.grade} | figures])
        return
    t60 = f"{room.t60:.2f} s" if math.isfinite(room.t60) else "unknown: see the warnings"
    click.echo(
        f"Verdict      {verdict.words}{': see the warnings' * bool(verdict.causes)}\n"
        f"T60          {t60}\n"
        f"Usable band  {room.band_hz[0]:.0f} to {room.band_hz[1]:.0f} Hz\n"
        f"Decay range  {room.decay_range_db:.0f} dB\n"
        f"Channels     {room.channels}\n"
        f"Wrote {', '.join(map(str, outputs))}"
    )
