"""The commands that measure a room with a sweep: `sweep`, `calibrate`, `analyze` and `demo`."""

import math
from functools import partial
from pathlib import Path

import click

from ddsp_dereverb import io
from ddsp_dereverb.cli import console, options
from ddsp_dereverb.cli.options import PATH, RATE, Args, Number, command, flag, option
from ddsp_dereverb.cli.remedies import REMEDIES
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.io.atomic import check_output

POSITIVE = Number(0, min_open=True)


@command
@click.argument("output", type=PATH)
@option("--rate", RATE, "In hertz.", default=48_000)
@option("--duration", Number(1, 60), "Of one period, in seconds.", default=10.0)
@option("--start", float, "Lowest frequency, in hertz.", default=20.0)
@option("--end", float, "Highest frequency.  [default: 22 kHz, or what fits]")
@flag("--linear", "A linear chirp in place of an exponential sweep.")
@option("--periods", click.IntRange(1, 50), "Repeats, to lower noise.", default=1)
@options.overwrite("Replace an existing file.")
def sweep(args: Args) -> None:
    """Write a sweep to play in the room."""
    from ddsp_dereverb.dsp.sweeps import measurement_sweep

    if args.duration * args.periods > 240:
        raise click.UsageError("the sweep would last over 240 s; use fewer or shorter periods")
    with console.wrong_call():
        sound = measurement_sweep(
            args.rate, args.duration, args.start, args.end, linear=args.linear, periods=args.periods
        )
    # Not every player takes float WAV.
    subtype = None if args.output.suffix.lower() in (".mp3", ".ogg", ".opus") else "PCM_24"
    io.write_audio(args.output, sound, args.rate, subtype=subtype, overwrite=args.overwrite)
    click.echo(
        f"Wrote {args.output} ({sound.shape[-1] / args.rate:.1f} s). Play it from where the talker "
        "will be, record it with the microphone in place, and run:\n"
        f"  ddsp-dereverb calibrate recorded.wav --sweep {args.output} -o studio.room"
    )


@command
@click.argument("recorded", type=PATH, required=False)
@option("--sweep", PATH, "The sweep that was played.")
@option("--inverse", PATH, "The sweep's inverse filter, in place of --sweep.")
@option("--ir", PATH, "A response (audio, SOFA or REW text), not a recording.")
@options.measurement
@options.output("The room profile to write.")
@options.save_response
@options.report("Also write an HTML report.")
@options.overwrite("Replace existing output.")
@options.json
def calibrate(args: Args) -> None:
    """Make a room profile from a recording of a sweep.

    \b
      ddsp-dereverb calibrate recorded.wav --sweep sweep.wav -o studio.room
      ddsp-dereverb calibrate --ir response.wav -o studio.room
    """
    from ddsp_dereverb.dereverb.room import judge
    from ddsp_dereverb.from_files import calibrate_file, room_from_response_file

    source = args.recorded or args.ir
    inputs = list(filter(None, (args.recorded, args.sweep, args.inverse, args.ir)))
    if source is None or len(inputs) != (1 if args.ir else 2):
        raise click.UsageError(
            "give RECORDED with --sweep or --inverse, or a response or a clap with --ir alone"
        )
    if args.measurement and not args.ir:
        raise click.UsageError("--measurement is for a SOFA file, given with --ir")
    outputs = list(filter(None, (args.output, args.report, args.save_response)))
    for path in outputs:
        check_output(path, inputs, args.overwrite)
    with console.one_line_warnings() as of_reading:
        if args.ir:
            room = room_from_response_file(source, args.measurement)
        else:
            room = calibrate_file(source, args.sweep, args.inverse)
    io.save_room(room, args.output, args.overwrite)
    if args.save_response:
        io.write_response(args.save_response, room.response, room.rate, args.overwrite)
    if args.report:
        from ddsp_dereverb.report import calibration_report

        calibration_report(args.report, room, source.name, args.overwrite)
    verdict = judge(room)
    for cause in verdict.causes:
        console.warn(cause.about(source))
    if args.json:
        row = {"file": source, "output": args.output, "verdict": verdict.grade}
        keys = ("rate", "channels", "t60", "band_hz", "decay_range_db")
        row |= {key: getattr(room, key) for key in keys}
        return console.print_json([row | {"warnings": [*of_reading, *room.warnings]}])
    t60 = f"{room.t60:.2f} s" if math.isfinite(room.t60) else "unknown: see the warnings"
    click.echo(
        f"Verdict      {verdict.words}{': see the warnings' * bool(verdict.causes)}\n"
        f"T60          {t60}\n"
        f"Usable band  {room.band_hz[0]:.0f} to {room.band_hz[1]:.0f} Hz\n"
        f"Decay range  {room.decay_range_db:.0f} dB\n"
        f"Channels     {room.channels}\n"
        f"Wrote {', '.join(map(str, outputs))}"
    )


@command
@option("--bands", click.Choice(["octave", "third"]), default="octave")
@option("--sweep", PATH, "FILES are recordings of this sweep.")
@option("--inverse", PATH, "FILES are sweeps with this inverse filter.")
@option(
    "--sweep-range START_HZ END_HZ SECONDS",
    (POSITIVE, POSITIVE, Number(0.1, 300)),
    "FILES are recordings of this exponential sweep.",
)
@option(
    "--smoothing",
    click.Choice(["schroeder", "median"]),
    "The curve that decay times are fitted to.",
    default="schroeder",
)
@option("--window-ms MS", Number(1, 2000), "The window of the moving median.  [default: 20]")
@flag("--hilbert", "Take the energy from the Hilbert envelope.")
@flag("--time-reversed", "Filter backwards, for very short decays.")
@option(
    "--edt-start-db DB",
    Number(-5, 0),
    "Where the 10 dB of EDT start: 0 as in ISO 3382-1, or -1 as in some tools.",
    default=0.0,
    show_default=False,
)
@option(
    "--snr-db DB",
    Number(-100, 100),
    "How far speech stands above the noise, for the STI.  [default: no noise]",
)
@options.measurement
@options.save_response
@options.files("files", required=True)
@options.results
def analyze(args: Args) -> None:
    """Measure reverberation time, clarity and other ISO 3382 parameters.

    FILES are impulse responses (audio, SOFA or REW text), .room profiles, or recordings of a
    sweep, of balloons, or of noise that is switched off.

    \b
      ddsp-dereverb analyze hall.wav --bands third
      ddsp-dereverb analyze recorded.wav --sweep sweep.wav --report hall.html
    """
    from ddsp_dereverb.cli import results
    from ddsp_dereverb.report.analysis import Analysis, load_measured
    from ddsp_dereverb.report.pages import analysis_report

    played, saved = (args.sweep, args.inverse, args.sweep_range), args.save_response
    if sum(map(bool, played)) > 1:
        raise click.UsageError("give only one of --sweep, --inverse and --sweep-range")
    if args.measurement and any(played):
        raise click.UsageError("--measurement is for SOFA files, not for recordings of a sweep")
    if args.sweep_range and not args.sweep_range[0] < args.sweep_range[1]:
        raise click.UsageError("--sweep-range rises: give START_HZ below END_HZ")
    settings = args.named(
        "bands", "smoothing", "hilbert", "time_reversed", "edt_start_db", "snr_db"
    )
    if args.smoothing == "median":
        settings["median_window"] = (args.window_ms or 20) / 1000
    elif args.window_ms:
        raise click.UsageError("--window-ms is the moving median's; add --smoothing median")

    def analyse(path: Path) -> Analysis:
        loaded = load_measured(path, *played, args.measurement)
        if saved:
            if loaded.bursts:
                cause = "switched-off noise gives no response"
                raise InputError("no_response", cause, "leave --save-response out")
            if not loaded.has_decay:
                raise InputError(loaded.notes[0])
            io.write_response(saved, loaded.response, loaded.rate, args.overwrite)
            click.echo(f"response: {saved}", err=True)
        return Analysis(str(path), loaded, **settings)

    def show(found: Analysis) -> None:
        if not found.has_decay:
            return click.echo(f"{click.format_filename(found.name)}: no figures, see the warning\n")
        for channel in found.channels:
            which = f", channel {channel + 1}" * (len(found.channels) > 1)
            results.print_titled(f"{found.name}{which} ({found.details})", found.table(channel))

    paths = results.find_files(args.files)
    if saved and len(paths) > 1:
        raise click.UsageError("--save-response writes one file; give one input")
    if saved:
        check_output(saved, filter(None, (*paths, args.sweep, args.inverse)), args.overwrite)
    results.run_each(paths, analyse, show, partial(analysis_report, remedies=REMEDIES), args)


@command
@click.argument("dry_file", type=PATH, required=False)
@options.output("The folder to write to.")
@options.overwrite("Replace the files of an earlier demo.")
@options.json
def demo(args: Args) -> None:
    """Try the main job in a simulated room.

    It sweeps the room, calibrates, and cleans a take of DRY_FILE or of synthetic speech.
    """
    from ddsp_dereverb.report.demo import run_demo

    result = run_demo(args.output, args.dry_file, args.overwrite)
    if args.json:
        return console.print_json([result])
    click.echo(f"Measured a simulated room with a T60 of {result['t60']:.2f} s.")
    click.echo(f"Cleaned a take of {args.dry_file or 'synthetic speech'} with its profile.")
    click.echo("This is the best case: the voice is exactly where the sweep was played.\n")
    measures = {"SI-SDR (dB)": "si_sdr_db", "Spectral distance (dB)": "spectral_distance_db"}
    figures = {name: result[key] for name, key in measures.items()}
    console.print_table(
        [[name, f"{a:.1f}", f"{b:.1f}", f"{b - a:+.1f}"] for name, (a, b) in figures.items()],
        ["Against the dry sound", "Before", "After", "Change"],
    )
    click.echo(f"\nIn {args.output}, listen to before.wav and after.wav, and look at demo.png.")
