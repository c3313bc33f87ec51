#!/usr/bin/env python3
"""Peak memory and time of the real command on a short and a long recording.

python scripts/benchmark_long_files.py                 # 6 and 60 minutes of 48 kHz stereo
python scripts/benchmark_long_files.py --minutes 1 --minutes 4 --method inverse
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
import soundfile
from tabulate import tabulate

from ddsp_dereverb.methods import METHODS, NEED_A_ROOM

COMMAND = (sys.executable, "-c", "from ddsp_dereverb.cli import main; main()")
LOOP_SECONDS, T60 = 10, 0.6


def room_response(channels: int, rate: int, random: np.random.Generator) -> np.ndarray:
    """Direct sound and decaying noise, `(time, channel)`."""
    seconds = np.arange(rate)[:, None] / rate
    response = random.standard_normal((rate, channels)) * 10 ** (-3 * seconds / T60)
    response *= 0.5 / np.linalg.norm(response, axis=0)
    response[0] = 0.5
    return response


def reverberant_loop(response: np.ndarray, rate: int, random: np.random.Generator) -> np.ndarray:
    """Bursts of noise at the pace of syllables, which can be repeated without a joint."""
    frames = LOOP_SECONDS * rate
    bursts = np.sin(2 * np.pi * 3 * np.arange(frames) / rate).clip(min=0) ** 4
    dry = np.fft.rfft(random.standard_normal(frames) * bursts)
    wet = np.fft.irfft(dry[:, None] * np.fft.rfft(response, frames, axis=0), frames, axis=0)
    return 0.5 * wet / np.abs(wet).max()


def write_recording(path: Path, loop: np.ndarray, rate: int, minutes: float) -> None:
    frames = round(60 * minutes * rate)
    with soundfile.SoundFile(path, "w", rate, loop.shape[1], "PCM_24", format="RF64") as file:
        for start in range(0, frames, len(loop)):
            file.write(loop[: frames - start])


def measure(*arguments: str | Path) -> tuple[float, float]:
    """The seconds and the peak resident bytes of one command, start-up included.

    A child starts with its parent's peak, which is why this script stays clear of torch.
    """
    start = time.perf_counter()
    process = subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise click.ClickException(f"{arguments[0]} exited with status {process.returncode}")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@click.command(help="Peak memory and time of the real command on recordings of several lengths.")
@click.option("--minutes", type=float, multiple=True, default=(6, 60), show_default=True)
@click.option("--channels", default=2, show_default=True)
@click.option("--rate", default=48_000, show_default=True)
@click.option(
    "--method", type=click.Choice([*METHODS, "separate"]), default="auto", show_default=True
)
@click.option("--room", "with_room", is_flag=True, help="Give the room's profile to any method.")
@click.option("--device", default="cpu", show_default=True)
def main(
    minutes: tuple[float, ...], channels: int, rate: int, method: str, with_room: bool, device: str
) -> None:
    random = np.random.default_rng(0)
    response = room_response(channels, rate, random)
    loop = reverberant_loop(response, rate, random)
    figures = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        command: list[str | Path] = (
            ["separate"] if method == "separate" else ["dereverb", "--method", method]
        )
        if method != "separate" and (with_room or method in NEED_A_ROOM):
            soundfile.write(folder / "response.wav", response, rate, "FLOAT")
            measure("calibrate", "--ir", folder / "response.wav", "-o", folder / "test.room")
            command += ["--room", folder / "test.room"]
        for length in minutes:
            write_recording(folder / "take.wav", loop, rate, length)
            files = (folder / "take.wav", "-o", folder / "out", "--overwrite")
            figures.append((length, *measure(*command, *files, "--device", device)))
    _, first_time, first_peak = figures[0]
    rows = [
        (
            length,
            seconds,
            seconds / first_time,
            60 * length / seconds,
            peak / 1e6,
            peak / first_peak,
        )
        for length, seconds, peak in figures
    ]
    headers = ("minutes", "time, s", "time ratio", "× real time", "peak, MB", "peak ratio")
    click.echo(f"{method}, {channels} channel(s) at {rate} Hz, {device}, {os.cpu_count()} cores\n")
    click.echo(tabulate(rows, headers, "github", floatfmt=("g", ".1f", ".2f", ".1f", ".0f", ".2f")))


if __name__ == "__main__":
    main()
