#!/usr/bin/env python3
"""What the files cost around a model, for clips of 2 to 8 s. Exits 1 if a bar is missed.

python scripts/benchmark_clips.py
python scripts/benchmark_clips.py --cores 4 --rate 48000 --channels 2 --default-clips 0

The bars are for mono at 16 kHz, and for the processor's time, with start-up left out.
"""

import os
import random
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import soundfile
import torch
from tabulate import tabulate

from ddsp_dereverb import Dereverb
from ddsp_dereverb.batches import BatchOptions, dereverb_files
from ddsp_dereverb.batches.agreement import made_up_response, made_up_take
from ddsp_dereverb.batches.heap import share_heap
from ddsp_dereverb.io import read_audio

LEAST_SPEED, MOST_RATIO, TURN = 400, 1.1, 25


class Halving(torch.nn.Module):
    def forward(self, audio: torch.Tensor, rate: int, lengths: object = None) -> torch.Tensor:
        return 0.5 * audio


class Free(Dereverb):
    """Counts what little time it takes, mostly to measure levels, which a GPU would take over."""

    def __init__(self) -> None:
        super().__init__(tuned=Halving())
        self.busy = list[float]()

    def layered(self, *args: Any) -> Any:
        torch.set_num_threads(1)  # the other cores are for the files
        start, cleaned = time.thread_time(), super().layered(*args)
        self.busy.append(time.thread_time() - start)
        return cleaned


def write_clips(folder: Path, count: int, rate: int, channels: int, suffix: str) -> list[Path]:
    take = made_up_take(made_up_response(channels, rate), 30, rate)[0].numpy().T
    rng, paths = random.Random(0), [folder / f"{number:04}.{suffix}" for number in range(count)]
    for path in paths:
        start, frames = rng.randrange(22 * rate), rng.randrange(2 * rate, 8 * rate)
        soundfile.write(path, take[start : start + frames], rate, "PCM_16")
    return paths


def timed(work: Callable[[], None]) -> np.ndarray:
    """Seconds of the processor, with those of any forks, and on the clock."""

    def clocks() -> np.ndarray:
        return np.array([time.process_time() + sum(os.times()[2:4]), time.perf_counter()])

    start = clocks()
    work()
    return clocks() - start


def file_to_file(clips: list[Path], model: Dereverb, cores: int, batch_size: int = 1) -> None:
    torch.set_num_threads(cores)
    options = BatchOptions(device="cpu", overwrite=True, batch_size=batch_size)
    for result in dereverb_files(clips, clips[0].parent / "out", model, options):
        if result.error:
            raise result.error


@torch.inference_mode()
def bare(sounds: list[tuple[torch.Tensor, int]], model: Dereverb) -> None:
    for audio, rate in sounds:
        model(audio, rate)


def ratio_to_the_module(clips: list[Path]) -> float:
    """They take turns at going first, since the second finds plans made for its lengths."""
    model, seconds = Dereverb(), [0.0, 0.0]
    file_to_file(clips[:2], model, 1)
    for turn, at in enumerate(range(0, len(clips), TURN)):
        some = clips[at : at + TURN]
        sounds = list(map(read_audio, some))
        works = partial(file_to_file, some, model, 1), partial(bare, sounds, model)
        for which in (turn % 2, 1 - turn % 2):
            seconds[which] += timed(works[which])[0]
    return seconds[0] / seconds[1]


@click.command(help=__doc__)
@click.option("--clips", "count", type=click.IntRange(1), default=1000, show_default=True)
@click.option("--default-clips", default=100, show_default=True, help="For the default model.")
@click.option("--cores", type=click.IntRange(1), default=1, show_default=True)
@click.option("--batch-size", default=1, show_default=True, help="A GPU would take 32 or more.")
@click.option("--rate", default=16_000, show_default=True)
@click.option("--channels", default=1, show_default=True)
@click.option("--format", "suffix", default="wav", show_default=True)
def main(
    count: int,
    default_clips: int,
    cores: int,
    batch_size: int,
    rate: int,
    channels: int,
    suffix: str,
) -> None:
    share_heap()
    with tempfile.TemporaryDirectory() as folder:
        clips = write_clips(Path(folder), count, rate, channels, suffix)
        seconds, free = sum(soundfile.info(clip).duration for clip in clips), Free()
        file_to_file(clips[:2], Free(), cores)
        busy, passed = timed(partial(file_to_file, clips, free, cores, batch_size))
        speed = seconds / (busy - sum(free.busy))
        ratio = ratio_to_the_module(clips[:default_clips]) if default_clips else None
    rows = [
        ("Times real time for each busy core, the model aside", speed, f"{LEAST_SPEED} or more"),
        ("With a module that only halves the sound", seconds / busy, None),
        (f"The same on the clock, with {cores} core(s)", seconds / passed, None),
        ("The default on one thread, files over bare module", ratio, f"{MOST_RATIO} or less"),
    ]
    click.echo(tabulate(rows, ("", "found", "bar"), "github", floatfmt=".4g", missingval="-"))
    sys.exit(bool(speed < LEAST_SPEED or (ratio or 0) > MOST_RATIO))


if __name__ == "__main__":
    main()
