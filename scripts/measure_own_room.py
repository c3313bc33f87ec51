"""What `experiment=own_room` gains over the default, in rooms whose dry sound is known.

Each --room is a response, and a recording of noise. They make a profile and some takes, on which
the default is adapted. The two are then compared on the validation voices of SPEECH, from 1 cm to
1 m off the measured spot, under the half of the noise that the takes did not hold. OVERRIDES go to
`train`. The same command goes on where it was stopped.
"""

import contextlib
import io
import json
import random
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from tabulate import tabulate
from torch import Tensor

from ddsp_dereverb import cli
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.from_files import room_from_response_file
from ddsp_dereverb.io import read_audio, save_room, write_audio
from ddsp_dereverb.simulation.rooms import log_uniform
from ddsp_dereverb.training.corpus import Corpus, Rooms
from ddsp_dereverb.training.scenes.reverberant import in_room
from ddsp_dereverb.training.sources import Sources, at_level, excerpt

RATE, METRES, TAKES = 16_000, (0.01, 1.0), 6
METRICS = {"pesq": 3, "estoi": 3, "si_sdr": 2, "colouring": 2, "mos": 3}  # and their digits


def record(
    sources: Sources, noise: Tensor, snr_db: float, talk: float, pause: float, rng: random.Random
) -> tuple[Tensor, Tensor]:
    """A take of `talk` and then `pause` seconds, and its direct sound."""
    voice = fit_length(sources.voice(talk, RATE, rng), round((talk + pause) * RATE))
    taps = sources.measured_response(RATE, rng)
    heard, dry = in_room(voice, taps, RATE, log_uniform(rng, *METRES), rng)
    heard = heard + at_level(excerpt(noise, heard.shape[-1], RATE, rng, 0), -snr_db) * rms(heard)
    return heard, dry


def prepare(folder: Path, speech: str, room: Path, noise: Path, snr_db: float, pairs: int) -> None:
    profile, nothing, rng = folder / "room.room", Corpus(None, "all"), random.Random(0)
    measured = room_from_response_file(room)
    first = {name: getattr(measured, name)[:1] for name in ("response", "cepstral", "ratio")}
    save_room(replace(measured, **first), profile, overwrite=True)
    early, late = resample(*read_audio(noise), RATE)[:1].chunk(2, -1)
    seen = Sources(Corpus(speech, "train"), Rooms(str(profile), "all"), *[nothing] * 3, False)
    unseen = replace(seen, speech=Corpus(speech, "validation"))
    files = {f"takes/{n}": record(seen, early, snr_db, 10, 2, rng)[0] for n in range(TAKES)}
    for n in range(pairs):
        pair = record(unseen, late, snr_db, 5.5, 0.5, rng)
        files[f"pairs/reverberant/{n}"], files[f"pairs/dry/{n}"] = pair
    for name, audio in files.items():
        write_audio(folder / f"{name}.wav", audio, RATE, overwrite=True)


def run(*arguments: str) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if cli.main([*arguments, "--json"], standalone_mode=False):
            raise click.Abort
    return json.loads(printed.getvalue())[0]


def adapt(folder: Path, speech: str, overrides: tuple[str, ...]) -> dict[str, Any]:
    data = [f"data.speech={speech}", f"data.rooms={folder}/room.room", f"data.takes={folder}/takes"]
    return run("train", "experiment=own_room", *data, f"run_dir={folder}/run", *overrides)


def compare(folder: Path, method: str, weights: str) -> list[str]:
    """The default's PESQ, and the adapted weights' differences from the default."""
    tuned = f"{method}:{weights}"
    settings = [f"data.pairs={folder}/pairs", f"run_dir={folder}/{method}", f"baseline={method}"]
    settings += [f"methods=['{tuned}']", f"metrics=[{','.join(METRICS)}]"]
    settings += [f"room={folder}/room.room"] * (method == "calibrated")
    found = run("evaluate", "data=paired", *settings)["methods"]
    cells = [f"{found[method]['pesq']['mean']:.2f}"]
    for name, digits in METRICS.items():
        figure = found[tuned][f"{name}_difference"]
        cells.append(f"{figure['mean']:+.{digits}f} ± {figure['ci95']:.{digits}f}")
    return cells


@click.command(help=__doc__)
@click.argument("speech")
@click.argument("overrides", nargs=-1)
@click.option("--room", "rooms", type=(Path, Path), multiple=True, required=True)
@click.option("--snr-db", default=20.0, show_default=True)
@click.option("--pairs", default=20, show_default=True)
@click.option("--folder", type=Path, default="runs/own_rooms", show_default=True)
def main(
    speech: str,
    overrides: tuple[str, ...],
    rooms: tuple[tuple[Path, Path], ...],
    snr_db: float,
    pairs: int,
    folder: Path,
) -> None:
    rows = []
    for room, noise in rooms:
        prepare(own := folder / room.stem, speech, room, noise, snr_db, pairs)
        row = adapt(own, speech, overrides)
        losses = f"{row['initial_validation_loss']:.3f} to {row['validation_loss']:.3f}"
        for method in ("calibrated", "blind"):
            rows.append([room.stem, losses, method, *compare(own, method, row["weights"])])
    headers = ["room", "validation loss", "method", "PESQ before", *METRICS]
    click.echo(tabulate(rows, headers, "github", disable_numparse=True))


if __name__ == "__main__":
    main()
