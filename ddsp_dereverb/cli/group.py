"""The list of commands."""

import importlib

import click

# Each is the attribute `command` of the module of the same name in this package.
COMMANDS = (
    "demo",
    "sweep",
    "calibrate",
    "dereverb",
    "separate",
    "t60",
    "analyze",
    "score",
    "app",
    "train",
    "evaluate",
)


class Commands(click.Group):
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
