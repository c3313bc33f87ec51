"""Declaring a command: its options, those that several share, and the rules for combining them."""

import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click

from ddsp_dereverb.cli.console import guarded, wrong_call
from ddsp_dereverb.limits import HIGHEST_RATE, LOWEST_RATE, MOST_CHANNELS

Decorator = Callable[[Any], Any]

PATH = click.Path(path_type=Path)
COUNT = click.IntRange(min=1)
RATE = click.IntRange(LOWEST_RATE, HIGHEST_RATE)
CHANNELS = click.IntRange(1, MOST_CHANNELS)


class Args(SimpleNamespace):
    """A command's options and arguments. A test checks the names, which mypy cannot."""

    # Shared code asks for these, which not every command has.
    manifest: Any = None
    output: Any = None

    def named(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}


class Number(click.FloatRange):
    """No bound of click's own range keeps NaN out."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail(f"{value} is not a number", param, ctx)
        return number


def command(run: Callable[[Args], None], needs_torch: bool = True) -> click.Command:
    """A `guarded` command, whose function gets all its options in one object."""

    def call(**given: Any) -> None:
        _check_shared(given)
        run(Args(**given))

    declared = click.command(run)
    declare = click.command(declared.name, params=declared.params, help=declared.help)
    return declare(guarded(call, needs_torch))


def option(usage: str, kind: Any, text: str | None = None, **more: Any) -> Decorator:
    """As the help has it: the flags with any placeholder, the type, and the words.

    A `default` is shown there. A function as the type reads the value.
    """
    flags = [word for word in usage.split() if word.startswith("-")]
    more = {"show_default": "default" in more, **more}
    metavar = " ".join(usage.split()[len(flags) :]) or None
    return click.option(*flags, type=kind, metavar=metavar, help=text, **more)


def flag(usage: str, text: str, default: bool | None = False) -> Decorator:
    return click.option(*usage.split(), is_flag=True, default=default, help=text)


def stacked(*options: Decorator) -> Decorator:
    """One decorator for several, which the help lists in this order."""

    def decorate(command: Any) -> Any:
        for each in reversed(options):
            command = each(command)
        return command

    return decorate


def ending_in(*suffixes: str) -> Callable[[str], Path]:
    def path(name: str) -> Path:
        if Path(name).suffix.lower() not in suffixes:
            raise click.BadParameter(f"end the name {name} in {' or '.join(suffixes)}")
        return Path(name)

    return path


# These three take their words from each command.
output = partial(option, "-o --output", PATH, required=True)
overwrite = partial(flag, "--overwrite")
report = partial(option, "--report FILE.html", ending_in(".html", ".htm"))

json = flag("--json", "Print the result as JSON.")
device = option("--device DEVICE", str, "auto, cpu, cuda, cuda:N or mps.", default="auto")
trust = option("--trust CLASS", str, "A class of yours that --weights may import.", multiple=True)
measurement = option(
    "--measurement N", COUNT, "Which measurement of a SOFA file to use.  [default: 1]"
)
save_response = option(
    "--save-response FILE",
    ending_in(".wav", ".sofa"),
    "Also write the impulse response, as .wav or .sofa.",
)
reductions = stacked(
    option(
        "--noise-reduction DB",
        Number(min=0),
        "How far noise is lowered. 0 keeps it, and takes out only the room.  [default: 30]",
    ),
    option(
        "--reverb-reduction DB",
        Number(min=0),
        "How far the room is lowered. 0 keeps it.  [default: as far as it can be]",
    ),
)
results = stacked(
    report("Also write a web page."),
    overwrite("Replace existing output."),
    flag("--csv", "Print the result as CSV."),
    json,
)
# Unreadable files are reported in their turn, so click must not check them.
files = partial(click.argument, nargs=-1, type=click.Path(path_type=Path, readable=False))
manifest = stacked(
    option(
        "--manifest FILE",
        PATH,
        "Take the input from a list of paths, a table, a wav.scp, or a NeMo or lhotse manifest.",
    ),
    option("--column NAME|N", str, "The manifest's column of audio files, if it has several."),
)


def _check_shared(given: dict[str, Any]) -> None:
    """Refuse wrong combinations of those of the options above that the command has."""
    if "column" in given:
        names, listing = given.get("files") or given.get("inputs"), given["manifest"]
        if names and listing:
            raise click.UsageError(f"--manifest names all the input; leave out {names[0]}")
        if given["column"] is not None and not listing:
            raise click.UsageError("--column names a column of a manifest; add --manifest")
        if not names and not listing:
            remedy = "name files, folders or patterns, or give --manifest"
            raise click.UsageError(f"Missing input: {remedy}")
    if given.get("csv") and given["json"]:
        raise click.UsageError("--csv and --json both print to stdout; choose one")
    if given.get("trust") and not given["weights"]:
        raise click.UsageError("--trust names the class of some weights; add --weights")
    outputs = list(filter(None, map(given.get, ("output", "report", "save_response"))))
    if len(set(map(os.path.realpath, outputs))) < len(outputs):
        raise click.UsageError("two of the outputs have one name; give each its own")


def chosen_device(args: Args) -> Any:
    from ddsp_dereverb.batches.devices import choose_device

    with wrong_call():
        return choose_device(args.device)
