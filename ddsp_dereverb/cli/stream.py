"""`ddsp-dereverb stream`"""

import math
import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from ddsp_dereverb.cli import console
from ddsp_dereverb.cli.options import PATH, RATE, live_options, reduction_options
from ddsp_dereverb.errors import FileError, InputError, Message
from ddsp_dereverb.interrupts import stopping_on
from ddsp_dereverb.limits import MOST_CHANNELS
from ddsp_dereverb.resources import weights_path

if TYPE_CHECKING:
    from ddsp_dereverb.live.devices import Status
    from ddsp_dereverb.live.graph import Graph
    from ddsp_dereverb.live.pipe import Samples

DEVICE_RATE = 48_000
LINE_SECONDS = 5.0


@click.command("stream")
@click.option("--rate", type=RATE, metavar="HZ", help="Needed for raw samples.  [devices: 48000]")
@click.option(
    "--format",
    type=click.Choice(("f32le", "s16le", "s24le", "s32le")),
    default="f32le",
    show_default=True,
    help="Of raw samples, by FFmpeg's names: floats, or integers of so many bits.",
)
@click.option("--input", "source", metavar="DEVICE", help="A microphone, by number or name.")
@click.option("--output", "sink", metavar="DEVICE", help="Where to play it. Either can be default.")
@click.option(
    "--buffer",
    type=click.FloatRange(1, 1000),
    default=32,
    show_default=True,
    metavar="MS",
    help="For each device. More of it gives fewer dropouts and a longer delay.",
)
@click.option(
    "--channel",
    type=click.IntRange(1, MOST_CHANNELS),
    metavar="N",
    help="Clean only this channel of the input, such as one microphone of an interface.",
)
@click.option("--list-devices", is_flag=True, help="Show the sound devices, and stop.")
@reduction_options
@live_options
@click.option(
    "--weights", type=PATH, help="From `train experiment=live`, or a graph from `export`."
)
@console.guarded_without_torch
def command(
    rate: int | None,
    format: str,
    source: str | None,
    sink: str | None,
    buffer: float,
    channel: int | None,
    list_devices: bool,
    noise_reduction: float | None,
    reverb_reduction: float | None,
    channels: int,
    makeup: bool,
    weights: Path | None,
) -> None:
    """Clean sound while it arrives, at most 40 ms late.

    It reads raw samples or a WAV on stdin and writes the same to stdout, or works between two
    sound devices.

    \b
      ffmpeg -i in.mp4 -f f32le -ac 1 -ar 48000 - | ddsp-dereverb stream --rate 48000 > out.raw
      ddsp-dereverb stream --input USB --output default
    """
    from ddsp_dereverb.live import devices, pipe
    from ddsp_dereverb.live.guard import Guarded

    if list_devices:
        if not (found := devices.list_devices()):
            raise click.ClickException("there are no sound devices; plug one in")
        return console.print_table([[*each.values()] for each in found], [*found[0]])
    _check_usage(source, sink)

    def prepared(rate: int, channels: int) -> Guarded:
        graph = _graph(weights_path(weights or "live"), rate, 1 if channel else channels, makeup)
        graph.noise_reduction, graph.reverb_reduction = noise_reduction, reverb_reduction
        return Guarded(graph, channel and channel - 1)

    if not (source and sink):
        samples, waiting = _opening(rate, channels, format)
        if channel and channel > samples.channels:
            cause = f"the input has {samples.channels} channel(s), so no channel {channel}"
            raise click.UsageError(cause if samples.is_wav else f"{cause}; give --channels")
        try:
            model = prepared(samples.rate, samples.channels)
            pipe.run_pipe(model, samples, sys.stdin.buffer, _write, waiting)  # type: ignore[arg-type]
        except BrokenPipeError:  # the reader has had enough, and Python must not flush to it again
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return None
    counts = (max(channel, channels), 1) if channel else (channels, channels)
    route = devices.find_route(source, sink, rate := rate or DEVICE_RATE, counts)
    model, meter = prepared(rate, channels), _Meter()
    with suppress(KeyboardInterrupt), stopping_on(signal.SIGTERM, KeyboardInterrupt()):
        devices.run_devices(model, route, buffer / 1000, meter.show)
    click.echo(f"\nstopped, after {meter.dropouts} dropout(s)", err=True)


def _is_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def _check_usage(source: str | None, sink: str | None) -> None:
    if bool(source) != bool(sink):
        raise click.UsageError("give both --input and --output, or neither for a pipe")
    if _is_given(unused := "format" if source else "buffer"):
        raise click.UsageError(f"--{unused} is for {'a pipe' if source else 'devices'}; drop it")
    if not source and (sys.stdin.isatty() or sys.stdout.isatty()):
        raise click.UsageError("pipe raw samples in and out, or give --input and --output")


def _opening(rate: int | None, channels: int, format: str) -> tuple["Samples", bytes]:
    """What stdin carries, and the bytes of its samples that were read to find that out."""
    from ddsp_dereverb.live import pipe

    if (sign := sys.stdin.buffer.read(4)) in pipe.OTHER_FILES:
        raise InputError(pipe.NOT_RAW)
    if sign not in pipe.WAV_SIGNS:
        if rate is None:
            raise click.UsageError("raw samples do not tell their rate; give --rate, or a WAV")
        return pipe.Samples(rate, channels, format), sign
    samples = pipe.read_wav_header(sys.stdin.buffer)  # type: ignore[arg-type]
    for name, given in {"rate": rate, "channels": channels, "format": format}.items():
        if _is_given(name) and given != (found := getattr(samples, name)):
            raise click.UsageError(f"the WAV's header gives {name} {found}; drop --{name} {given}")
    return samples, b""


def _graph(weights: Path, rate: int, channels: int, makeup: bool) -> "Graph":
    from ddsp_dereverb.live.cache import cached_graph
    from ddsp_dereverb.live.graph import Graph

    if weights.suffix.lower() != ".onnx":
        note = "preparing the model for these settings; the next start will be quick"
        return cached_graph(weights, rate, channels, makeup, lambda: click.echo(note, err=True))
    if _is_given("makeup"):
        raise click.UsageError("a graph has its make-up gain built in; choose that in `export`")
    graph = Graph(weights)
    if (graph.rate, graph.channels) != (rate, channels):
        cause = f"is for {graph.channels} channel(s) at {graph.rate} Hz"
        raise FileError(weights, Message("other_form", cause, "stream those, or export it again"))
    return graph


def _write(content: bytes) -> None:
    sys.stdout.buffer.write(content)
    sys.stdout.buffer.flush()


class _Meter:
    """One line that is redrawn on a terminal, and repeated every few seconds in a log."""

    def __init__(self) -> None:
        self.dropouts, self._due = 0, 0.0

    def show(self, status: "Status") -> None:
        heard, out = (20 * math.log10(max(x, 1e-5)) for x in (status.peak_in, status.peak_out))
        line = (
            f"in {heard:4.0f} dB  out {out:4.0f} dB  delay {1000 * status.delay:.0f} ms  "
            f"load {status.load:4.0%}  dropouts {status.dropouts}"
        )
        self.dropouts = status.dropouts
        if sys.stderr.isatty():
            click.echo(f"{line}\r", nl=False, err=True)
        elif time.monotonic() > self._due:
            self._due = time.monotonic() + LINE_SECONDS
            click.echo(line, err=True)
