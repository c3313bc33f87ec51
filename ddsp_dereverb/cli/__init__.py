"""The `ddsp-dereverb` command. Commands import torch only once they run, so `--help` is quick."""

from ddsp_dereverb.cli.group import main

__all__ = ["main"]
