"""The list of commands."""

import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any

import click

from ddsp_dereverb.cli import console
from ddsp_dereverb.io.atomic import guarding_inputs

# Each is the attribute `command` of the module of the same name in this package.
COMMANDS = (
    "demo",
    "sweep",
    "calibrate",
    "dereverb",
    "stream",
    "export",
    "separate",
    "match",
    "estimate",
    "t60",
    "analyze",
    "score",
    "app",
    "selftest",
    "train",
    "evaluate",
)


class Commands(click.Group):
    def main(self, args: Sequence[str] | None = None, *rest: Any, **options: Any) -> Any:
        console.allow_any_text()
        if args is None and os.name == "nt":
            # Click would also expand patterns there, which loses the tree below them.
            args = [os.path.expanduser(each) for each in sys.argv[1:]]  # noqa: PTH111
        with guarding_inputs():
            return super().main(args, *rest, **{**options, "windows_expand_args": False})

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__package__}.{cmd_name}").command
        return command


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="ddsp-dereverb")
def main() -> None:
    """Take the room out of recordings, and measure that room.

    \b
      ddsp-dereverb dereverb takes/ -o clean/
      ddsp-dereverb demo -o demo/
    """
