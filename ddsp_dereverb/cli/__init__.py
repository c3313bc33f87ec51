"""The `ddsp-dereverb` command. Commands import torch only once they run, so `--help` is quick."""

import os
import sys
from collections.abc import Sequence
from typing import Any

import click

from ddsp_dereverb.cli import app, cleaning, experiments, judging, measuring, selftest, stream
from ddsp_dereverb.cli.console import allow_any_text
from ddsp_dereverb.io.atomic import guarding_inputs

COMMANDS = (
    *(measuring.demo, measuring.sweep, measuring.calibrate),
    *(cleaning.dereverb, stream.stream, stream.export, cleaning.separate, cleaning.match),
    *(judging.estimate, judging.t60, measuring.analyze, judging.score),
    *(app.app, selftest.selftest, experiments.train, experiments.evaluate),
)


class Commands(click.Group):
    def main(self, args: Sequence[str] | None = None, *rest: Any, **options: Any) -> Any:
        allow_any_text()
        if args is None and os.name == "nt":
            # Click would also expand patterns there, which loses the tree below them.
            args = [os.path.expanduser(each) for each in sys.argv[1:]]  # noqa: PTH111
        with guarding_inputs():
            return super().main(args, *rest, **{**options, "windows_expand_args": False})

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in their own order, not the alphabet's


@click.group(
    cls=Commands, commands=COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="ddsp-dereverb")
def main() -> None:
    """Take the room out of recordings, and measure that room.

    \b
      ddsp-dereverb dereverb takes/ -o clean/
      ddsp-dereverb demo -o demo/
    """
