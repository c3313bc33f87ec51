"""`ddsp-dereverb separate`"""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ddsp_dereverb.cli import console
from ddsp_dereverb.cli.batch import batch, batch_options
from ddsp_dereverb.cli.options import check_one_source
from ddsp_dereverb.cli.standard_streams import DASH, spooled


@click.command("separate")
@click.option(
    "--background-db",
    type=click.FloatRange(max=60),
    metavar="DB",
    help="Write one mix, NAME.enhanced.wav, with the background changed by this much.",
)
@click.option(
    "--model",
    metavar="NAME|FILE",
    help="dialogue, dialogue_cnn, dialogue_unet, or weights from `train`.  [default: dialogue]",
)
@batch_options
@console.guarded
def command(
    inputs: tuple[Path, ...],
    manifest: Path | None,
    output: Path,
    background_db: float | None,
    model: str | None,
    **settings: Any,
) -> None:
    """Split recordings into dialogue and background.

    INPUTS are files, folders or patterns. Each gives NAME.dialogue.wav and NAME.background.wav,
    which sum to it and keep its format and metadata.

    \b
      ddsp-dereverb separate programme.wav -o stems/
      ddsp-dereverb separate programme.wav -o clearer.wav --background-db -20
      ddsp-dereverb separate --manifest cuts.jsonl.gz -o stems/
    """
    check_one_source(inputs, manifest)
    if output == DASH and background_db is None:
        raise click.UsageError("two stems cannot share stdout; give --background-db, or a folder")

    from ddsp_dereverb.batches import separate_files
    from ddsp_dereverb.from_files import build_separator

    separator = build_separator(model)
    separate = partial(separate_files, background_db=background_db)
    with spooled(separate, inputs, manifest, output, separator) as run, batch(run, **settings):
        pass
