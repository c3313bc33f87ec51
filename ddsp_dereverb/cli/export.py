"""`ddsp-dereverb export`"""

from pathlib import Path

import click

from ddsp_dereverb.cli import console
from ddsp_dereverb.cli.options import (
    PATH,
    RATE,
    live_options,
    output_option,
    overwrite_option,
    reduction_options,
)
from ddsp_dereverb.resources import weights_path


@click.command("export")
@click.option("--rate", type=RATE, required=True, metavar="HZ", help="A graph is for one rate.")
@output_option("The file to write, NAME.onnx.")
@click.option(
    "--weights",
    type=PATH,
    default="live",
    show_default=True,
    help="A live model or a separator: a shipped one's name, or weights from `train`.",
)
@reduction_options
@live_options
@overwrite_option("Replace an existing file.")
@console.guarded
def command(
    rate: int,
    output: Path,
    weights: Path,
    noise_reduction: float | None,
    reverb_reduction: float | None,
    channels: int,
    makeup: bool,
    overwrite: bool,
) -> None:
    """Write a model as an ONNX graph, which runs without torch.

    \b
      ddsp-dereverb export --rate 48000 -o live.onnx
      ddsp-dereverb export --rate 48000 --weights dialogue --channels 2 -o dialogue.onnx
    """
    if output.suffix.lower() != ".onnx":
        raise click.UsageError(f"end the name {output} in .onnx")

    from ddsp_dereverb.from_files import build_live, build_separator
    from ddsp_dereverb.io.atomic import atomic_file, check_output
    from ddsp_dereverb.io.saved.weights import load_weights
    from ddsp_dereverb.live.export import live_graph, separator_graph

    check_output(output, [weights_path(weights)], overwrite)
    reductions = {"noise_reduction": noise_reduction, "reverb_reduction": reverb_reduction}
    if getattr(load_weights(weights_path(weights)), "target", None) != "dialogue":
        content = live_graph(build_live(rate, weights, makeup=makeup, **reductions), channels)
    elif makeup and set(reductions.values()) == {None}:
        click.echo("tracing a separator for clips of any length takes a few minutes", err=True)
        content = separator_graph(build_separator(weights).network, rate, channels)
    else:
        raise click.UsageError("a separator has no reductions and no make-up gain; drop those")
    with atomic_file(output, overwrite) as file:
        file.write(content)
    click.echo(click.format_filename(output))
