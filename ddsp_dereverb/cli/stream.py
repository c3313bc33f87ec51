"""The commands of the live model: `stream`, and `export` for its graph or a separator's."""

import os
import signal
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from ddsp_dereverb import io
from ddsp_dereverb.cli import console, options
from ddsp_dereverb.cli.options import (
    CHANNELS,
    PATH,
    RATE,
    Args,
    Number,
    command,
    ending_in,
    flag,
    option,
)
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.interrupts import stopping_on
from ddsp_dereverb.io.atomic import atomic_file, check_output
from ddsp_dereverb.resources import weights_path

if TYPE_CHECKING:
    from ddsp_dereverb.live.graph import Graph, Guarded

DEVICE_RATE = 48_000
LINE_SECONDS = 5.0

live_options = options.stacked(
    options.reductions,
    option(
        "--channels N",
        CHANNELS,
        "How many, interleaved. They are cleaned as one pair or array.  [default: 1]",
        default=1,
        show_default=False,
    ),
    flag(
        "--makeup/--no-makeup",
        "Give the voice back the level that it had with its room.  [default: do]",
        default=True,
    ),
)


@partial(command, needs_torch=False)
@option("--rate HZ", RATE, "Needed for raw samples.  [devices: 48000]")
@option(
    "--format",
    click.Choice(("f32le", "s16le", "s24le", "s32le")),
    "Of raw samples, by FFmpeg's names: floats, or integers of so many bits.",
    default="f32le",
)
@option("--input DEVICE", str, "A microphone, by number or name.")
@option("--output DEVICE", str, "Where to play it. Either can be default.")
@option(
    "--buffer MS",
    Number(1, 1000),
    "For each device. More of it gives fewer dropouts and a longer delay.",
    default=32,
)
@option(
    "--channel N",
    CHANNELS,
    "Clean only this channel of the input, such as one microphone of an interface.",
)
@flag("--list-devices", "Show the sound devices, and stop.")
@live_options
@option("--weights", PATH, "From `train experiment=live`, or a graph from `export`.")
def stream(args: Args) -> None:
    """Clean sound while it arrives, at most 40 ms late.

    It reads raw samples or a WAV on stdin and writes the same to stdout, or works between two
    sound devices.

    \b
      ffmpeg -i in.mp4 -f f32le -ac 1 -ar 48000 - | ddsp-dereverb stream --rate 48000 > out.raw
      ddsp-dereverb stream --input USB --output default
    """
    from ddsp_dereverb.live import devices

    if args.list_devices:
        if not (found := devices.list_devices()):
            raise click.ClickException("there are no sound devices; plug one in")
        return console.print_table(found)
    if bool(args.input) != bool(args.output):
        raise click.UsageError("give both --input and --output, or neither for a pipe")
    unused, purpose = ("format", "a pipe") if args.input else ("buffer", "devices")
    if _is_given(unused):
        raise click.UsageError(f"--{unused} is for {purpose}; drop it")
    if not args.input:
        return _stream_pipe(args)
    rate, channels, due = args.rate or DEVICE_RATE, args.channels, 0.0

    def show(line: str) -> None:
        """It is redrawn on a terminal, and repeated every few seconds in a log."""
        nonlocal due
        if sys.stderr.isatty():
            click.echo(f"{line}\r", nl=False, err=True)
        elif time.monotonic() > due:
            due = time.monotonic() + LINE_SECONDS
            click.echo(line, err=True)

    counts = (max(args.channel, channels), 1) if args.channel else (channels, channels)
    route = devices.find_route(args.input, args.output, rate, counts)
    relay = devices.Relay(_prepared(args, rate, channels))
    with suppress(KeyboardInterrupt), stopping_on(signal.SIGTERM, KeyboardInterrupt()):
        devices.run_devices(relay, route, args.buffer / 1000, show)
    click.echo(f"\nstopped, after {relay.dropouts} dropout(s)", err=True)


def _is_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def _stream_pipe(args: Args) -> None:
    from ddsp_dereverb.live import pipe

    if sys.stdin.isatty() or sys.stdout.isatty():
        raise click.UsageError("pipe raw samples in and out, or give --input and --output")
    source: Any = sys.stdin.buffer
    if pipe.OTHER_FILES.match(opening := source.read(pipe.SIGN_BYTES)):
        raise InputError(pipe.NOT_RAW)
    if opening.startswith(pipe.WAV_SIGNS):
        samples, opening = pipe.read_wav_header(source), b""
    elif args.rate:
        samples = pipe.Samples(args.rate, args.channels, args.format)
    else:
        raise click.UsageError("raw samples do not tell their rate; give --rate, or a WAV")
    for name in filter(_is_given, ("rate", "channels", "format")):
        if (given := getattr(args, name)) != (found := getattr(samples, name)):
            raise click.UsageError(f"the WAV's header gives {name} {found}; drop --{name} {given}")
    if args.channel and args.channel > samples.channels:
        cause = f"the input has {samples.channels} channel(s), so no channel {args.channel}"
        raise click.UsageError(cause if samples.is_wav else f"{cause}; give --channels")
    try:
        model = _prepared(args, samples.rate, samples.channels)
        pipe.run_pipe(model, samples, source, partial(click.echo, nl=False), opening)
    except BrokenPipeError:  # the reader has had enough, and Python must not flush to it again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _prepared(args: Args, rate: int, channels: int) -> "Guarded":
    from ddsp_dereverb.live.graph import Guarded

    weights = weights_path(args.weights or "live")
    graph = _graph(weights, rate, 1 if args.channel else channels, args.makeup)
    graph.noise_reduction, graph.reverb_reduction = args.noise_reduction, args.reverb_reduction
    return Guarded(graph, args.channel and args.channel - 1)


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
        raise FileError(weights, "other_form", cause, "stream those, or export it again")
    return graph


@command
@option("--rate HZ", RATE, "A graph is for one rate.", required=True)
@option("-o --output PATH", ending_in(".onnx"), "The file to write, NAME.onnx.", required=True)
@option(
    "--weights",
    PATH,
    "A live model or a separator: a shipped one's name, or weights from `train`.",
    default="live",
)
@live_options
@options.overwrite("Replace an existing file.")
def export(args: Args) -> None:
    """Write a model as an ONNX graph, which runs without torch.

    \b
      ddsp-dereverb export --rate 48000 -o live.onnx
      ddsp-dereverb export --rate 48000 --weights dialogue --channels 2 -o dialogue.onnx
    """
    from ddsp_dereverb.from_files import build_live, build_separator
    from ddsp_dereverb.live.export import live_graph, separator_graph

    check_output(args.output, [weights_path(args.weights)], args.overwrite)
    reductions = args.named("noise_reduction", "reverb_reduction")
    if getattr(io.load_weights(weights_path(args.weights)), "target", None) != "dialogue":
        model = build_live(args.rate, args.weights, makeup=args.makeup, **reductions)
        content = live_graph(model, args.channels)
    elif args.makeup and set(reductions.values()) == {None}:
        click.echo("tracing a separator for clips of any length takes a few minutes", err=True)
        content = separator_graph(build_separator(args.weights).network, args.rate, args.channels)
    else:
        raise click.UsageError("a separator has no reductions and no make-up gain; drop those")
    with atomic_file(args.output, args.overwrite) as file:
        file.write(content)
    click.echo(click.format_filename(args.output))
