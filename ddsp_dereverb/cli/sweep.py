"""`ddsp-dereverb sweep`."""

from pathlib import Path

import click

from ddsp_dereverb.cli.console import describe, guarded
from ddsp_dereverb.cli.options import PATH, RATE, overwrite_option


@click.command("sweep", context_settings={"show_default": True})
@click.argument("output", type=PATH)
@click.option("--rate", type=RATE, default=48_000, help="In hertz.")
@click.option(
    "--duration", type=click.FloatRange(1, 60), default=10.0, help="Of one period, in seconds."
)
@click.option("--start", type=float, default=20.0, help="Lowest frequency, in hertz.")
@click.option("--end", type=float, help="Highest frequency.  [default: 22 kHz, or what fits]")
@click.option("--linear", is_flag=True, help="A linear chirp in place of an exponential sweep.")
@click.option("--periods", type=click.IntRange(1, 50), default=1, help="Repeats, to lower noise.")
@overwrite_option("Replace an existing file.")
@guarded
def command(
    output: Path,
    rate: int,
    duration: float,
    start: float,
    end: float | None,
    linear: bool,
    periods: int,
    overwrite: bool,
) -> None:
    """Write a sweep to play in the room."""
    from ddsp_dereverb.dsp.sweeps import measurement_sweep
    from ddsp_dereverb.errors import InputError
    from ddsp_dereverb.io.audio import write_audio

    if duration * periods > 240:
        raise click.UsageError("the sweep would last over 240 s; use fewer or shorter periods")
    try:
        sweep = measurement_sweep(rate, duration, start, end, linear=linear, periods=periods)
    except InputError as error:
        raise click.UsageError(describe(error)) from error
    # Not every player takes float WAV.
    subtype = None if output.suffix.lower() in (".mp3", ".ogg", ".opus") else "PCM_24"
    write_audio(output, sweep, rate, subtype=subtype, overwrite=overwrite)
    click.echo(
        f"Wrote {output} ({sweep.shape[-1] / rate:.1f} s). Play it from where the talker will be, "
        "record it with the microphone in place, and run:\n"
        f"  ddsp-dereverb calibrate recorded.wav --sweep {output} -o studio.room"
    )
