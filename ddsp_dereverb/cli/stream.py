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
from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.interrupts import stopping_on
from ddsp_dereverb.resources import weights_path

if TYPE_CHECKING:
    from ddsp_dereverb.live.devices import Status
    from ddsp_dereverb.live.graph import Graph

DEVICE_RATE = 48_000
LINE_SECONDS = 5.0


@click.command("stream")
@click.option("--rate", type=RATE, metavar="HZ", help="Needed for a pipe.  [devices: 48000]")
@click.option(
    "--format",
    type=click.Choice(("f32le", "s16le")),
    default="f32le",
    show_default=True,
    help="Of a pipe's samples, by FFmpeg's names: 32-bit floats or 16-bit integers.",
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
    list_devices: bool,
    noise_reduction: float | None,
    reverb_reduction: float | None,
    channels: int,
    makeup: bool,
    weights: Path | None,
) -> None:
    """Clean sound while it arrives, at most 40 ms late.

    It reads raw samples on stdin and writes as many to stdout, or works between two sound devices.

    \b
      ffmpeg -i in.mp4 -f f32le -ac 1 -ar 48000 - | ddsp-dereverb stream --rate 48000 > out.raw
      ddsp-dereverb stream --input USB --output default
    """
    from ddsp_dereverb.live import devices

    if list_devices:
        if not (found := devices.list_devices()):
            raise click.ClickException("there are no sound devices; plug one in")
        return console.print_table([[*each.values()] for each in found], [*found[0]])
    _check_usage(rate, source, sink)
    rate = rate or DEVICE_RATE
    named = {"input": source, "output": sink}.items()
    chosen = [devices.find_device(name, kind, rate, channels) for kind, name in named if name]
    graph = _graph(weights_path(weights or "live"), rate, channels, makeup)
    graph.noise_reduction, graph.reverb_reduction = noise_reduction, reverb_reduction
    if not chosen:
        return _pipe(graph, format)
    meter = _Meter()
    with suppress(KeyboardInterrupt), stopping_on(signal.SIGTERM, KeyboardInterrupt()):
        devices.run_devices(graph, (chosen[0], chosen[1]), buffer / 1000, meter.show)
    click.echo(f"\nstopped, after {meter.dropouts} dropout(s)", err=True)


def _is_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def _check_usage(rate: int | None, source: str | None, sink: str | None) -> None:
    if bool(source) != bool(sink):
        raise click.UsageError("give both --input and --output, or neither for a pipe")
    if _is_given(unused := "format" if source else "buffer"):
        raise click.UsageError(f"--{unused} is for {'a pipe' if source else 'devices'}; drop it")
    if not source and (sys.stdin.isatty() or sys.stdout.isatty()):
        raise click.UsageError("pipe raw samples in and out, or give --input and --output")
    if not source and rate is None:
        raise click.UsageError("raw samples do not tell their rate; give --rate")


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


def _pipe(graph: "Graph", format: str) -> None:
    from ddsp_dereverb.live.pipe import run_pipe

    def write(content: bytes) -> None:
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()

    try:
        run_pipe(graph, sys.stdin.buffer.read1, write, format)  # type: ignore[union-attr]
    except BrokenPipeError:  # the reader has had enough, and Python must not flush to it again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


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
