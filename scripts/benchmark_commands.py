#!/usr/bin/env python3
"""Whole processes, from file to file, beside nara_wpe or a revision. It needs idle Linux.

python scripts/benchmark_commands.py                          # every row; exits 1 if one misses
python scripts/benchmark_commands.py blind cores --repeats 5
python scripts/benchmark_commands.py --revision main --no-peer # is this checkout any slower?
python scripts/benchmark_commands.py --scale 0.01 --repeats 1  # only to see that it runs
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import soundfile
from benchmark_long_files import COMMAND, reverberant_loop, room_response, write_recording
from tabulate import tabulate

RATE, MONO_MOST_MB, STEREO_MOST_MB = 48_000, 1200, 2000
CLIPS, CLIP_RATE = 200, 16_000
# Timings of the same code differ by this much.
NO_SLOWER = 0.95
PEER = (sys.executable, str(Path(__file__).with_name("benchmark_peer.py")))
Words = Sequence[str | Path]
Settings = Sequence[Sequence[str]]


class Run(NamedTuple):
    seconds: float
    megabytes: float


class Row(NamedTuple):
    work: str
    beside: str
    ours: float
    theirs: float
    bar: float
    megabytes: float | None = None
    most_megabytes: float = float("inf")

    @property
    def met(self) -> bool:
        return (
            self.theirs >= self.bar * self.ours > 0 and (self.megabytes or 0) < self.most_megabytes
        )


def also_halved(*settings: Sequence[str]) -> Settings:
    """Without bfloat16 `--half` changes nothing, so its rows would only mislead."""
    if "bf16" not in Path("/proc/cpuinfo").read_text():
        click.echo("This processor has no bfloat16, so --half is not timed.", err=True)
        return settings
    return [(*options, *half) for options in settings for half in ((), ("--half",))]


def start(command: Words, cores: Sequence[int], **options: int) -> subprocess.Popen[bytes]:
    """On these cores alone, with the threads and the compiled modules that a user would have."""
    unwanted = ("_NUM_THREADS", "PYTHONDONTWRITEBYTECODE")
    environment = {k: v for k, v in os.environ.items() if not k.endswith(unwanted)}
    pinned = ["taskset", "-c", ",".join(map(str, cores)), *command]
    return subprocess.Popen(pinned, env=environment, **options)  # type: ignore[call-overload,no-any-return]


def run_once(command: Words, cores: Sequence[int]) -> Run:
    """A child starts with its parent's peak memory, which is why this script has no torch."""
    with tempfile.TemporaryFile() as log:
        started = time.perf_counter()
        process = start(command, cores, stdout=log.fileno(), stderr=log.fileno())
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = (
            time.perf_counter() - started,
            os.waitstatus_to_exitcode(status),
        )
        if process.returncode:
            log.seek(0)
            raise click.ClickException(f"{command} failed:\n{log.read().decode(errors='replace')}")
    return Run(seconds, usage.ru_maxrss * 1024 / 1e6)


@contextmanager
def kept_busy(core: int) -> Iterator[None]:
    process = start([sys.executable, "-c", "while True: pass"], [core])
    try:
        yield
    finally:
        process.kill()
        process.wait()


@dataclass
class Bench:
    folder: Path
    cores: list[int]
    scale: float
    repeats: int
    speech: Path | None
    with_peer: bool
    revision: str | None

    def take(self, channels: int, minutes: float) -> Path:
        path = self.folder / f"{channels}-{minutes}.wav"
        if not path.exists():
            random = np.random.default_rng(0)
            response = room_response(channels, RATE, random)
            soundfile.write(self.folder / f"response-{channels}.wav", response, RATE, "FLOAT")
            loop = (
                self.spoken(response) if self.speech else reverberant_loop(response, RATE, random)
            )
            write_recording(path, loop, RATE, max(minutes * self.scale, 0.5 / 60))
        return path

    def spoken(self, response: np.ndarray) -> np.ndarray:
        dry, rate = soundfile.read(self.speech, always_2d=True)
        frames = max(round(len(dry) * RATE / rate), len(response))
        spectrum = np.fft.rfft(dry[:, :1], round(frames * rate / RATE), axis=0)
        voice = np.fft.rfft(np.fft.irfft(spectrum, frames, axis=0), axis=0)
        wet = np.fft.irfft(voice * np.fft.rfft(response, frames, axis=0), frames, axis=0)
        return 0.5 * wet / np.abs(wet).max()

    def ours(self, command: str, take: Path, *options: str | Path) -> Words:
        output = ("-o", self.folder / "out", "--overwrite", "--device", "cpu")
        return (*COMMAND, command, take, *output, *options)

    def clips(self) -> Path:
        """A folder of clips of 2 to 8 s."""
        folder, random = self.folder / "clips", np.random.default_rng(0)
        folder.mkdir()
        sound = soundfile.read(self.take(1, 3))[0]
        frames = len(sound) * CLIP_RATE // RATE
        sound = np.fft.irfft(np.fft.rfft(sound), frames) * (CLIP_RATE / RATE)
        for number in range(max(round(CLIPS * self.scale), 1)):
            places = random.integers(frames) + np.arange(round(random.uniform(2, 8) * CLIP_RATE))
            soundfile.write(folder / f"{number}.wav", sound.take(places, mode="wrap"), CLIP_RATE)
        return folder

    def beside_revision(self, work: str, take: Path, *options: str | Path) -> Iterator[Row]:
        """Start-up, the time that half a second of sound takes, is left out on both sides."""
        if self.revision is None:
            return
        source = self.folder / "revision"
        if not source.exists():
            source.mkdir()
            archive = ("git", "-C", Path(__file__).parents[1], "archive", self.revision)
            subprocess.run(
                ("tar", "-xC", source), input=subprocess.check_output(archive), check=True
            )
        earlier = ("env", f"PYTHONPATH={source}", "PYTHONSAFEPATH=1")
        commands = [self.ours("dereverb", each, *options) for each in (take, self.take(1, 0))]
        jobs = [((*prefix, *each), self.cores) for prefix in ((), earlier) for each in commands]
        runs = self.medians(*jobs)
        ours, theirs = (runs[at].seconds - runs[at + 1].seconds for at in (0, 2))
        yield Row(
            f"{work}, start-up aside", self.revision, ours, theirs, NO_SLOWER, runs[0].megabytes
        )

    def medians(self, *jobs: tuple[Words, Sequence[int]]) -> list[Run]:
        """The jobs take turns, so that a slow spell of the machine falls on all of them."""
        rounds = [[run_once(*job) for job in jobs] for _ in range(self.repeats)]
        return [
            Run(statistics.median(run.seconds for run in runs), max(run.megabytes for run in runs))
            for runs in zip(*rounds, strict=True)
        ]

    def beside_peer(
        self, work: str, command: Words, settings: Settings, take: Path, taps: int, bar: float
    ) -> Iterator[Row]:
        if not self.with_peer:
            return
        peer = (*PEER, take, self.folder / "peer.wav", str(taps))
        commands = [peer, *((*command, *options) for options in settings)]
        theirs, *runs = self.medians(*((each, self.cores) for each in commands))
        for options, ours in zip(settings, runs, strict=True):
            name, beside = " ".join((work, *options)), f"nara_wpe, {taps} taps"
            yield Row(name, beside, ours.seconds, theirs.seconds, bar, ours.megabytes)

    def default_and_quicker(
        self, work: str, take: Path, taps: int, bar: float, room: Path | None = None
    ) -> Iterator[Row]:
        command = self.ours("dereverb", take, *(("--room", room) if room else ()))
        if room:
            settings = [*also_halved(()), ("--method", "inverse")]
        else:
            settings = [*also_halved((), ("--method", "quick"))]
        return self.beside_peer(work, command, settings, take, taps, bar)


def profile(bench: Bench) -> Iterator[Row]:
    take, room = bench.take(1, 3), bench.folder / "test.room"
    response = bench.folder / "response-1.wav"
    run_once((*COMMAND, "calibrate", "--ir", response, "-o", room, "--overwrite"), bench.cores)
    work = "3 min of mono, with a profile"
    for row in (
        *bench.beside_revision(work, take, "--room", room),
        *bench.default_and_quicker(work, take, 40, 5, room),
    ):
        yield row._replace(most_megabytes=MONO_MOST_MB)


def blind(bench: Bench) -> Iterator[Row]:
    work, take = "3 min of mono, blind", bench.take(1, 3)
    for row in (*bench.beside_revision(work, take), *bench.default_and_quicker(work, take, 40, 5)):
        yield row._replace(most_megabytes=MONO_MOST_MB)


def clips(bench: Bench) -> Iterator[Row]:
    yield from bench.beside_revision(f"{CLIPS} clips at 16 kHz", bench.clips())


def separate(bench: Bench) -> Iterator[Row]:
    take = bench.take(1, 3)
    command, settings = bench.ours("separate", take), also_halved(())
    yield from bench.beside_peer("3 min of mono, separate", command, settings, take, 40, 6)


def stereo(bench: Bench) -> Iterator[Row]:
    work, take = "2 min of stereo", bench.take(2, 2)
    for row in (
        *bench.beside_revision(work, take),
        *bench.default_and_quicker(work, take, 20, 5),
    ):
        yield row._replace(most_megabytes=STEREO_MOST_MB)


def ambisonics(bench: Bench) -> Iterator[Row]:
    work, take = "1 min of ambisonics", bench.take(4, 1)
    yield from bench.beside_revision(work, take)
    yield from bench.default_and_quicker(work, take, 20, 5)


def cores(bench: Bench) -> Iterator[Row]:
    """Start-up is the time that the same command takes on half a second of sound."""
    commands = [bench.ours("dereverb", bench.take(1, minutes)) for minutes in (3, 0)]
    runs = bench.medians(*((each, bench.cores[:count]) for count in (2, 1) for each in commands))
    two, one = (runs[at].seconds - runs[at + 1].seconds for at in (0, 2))
    yield Row("Two cores, start-up aside", "one", two, one, 1.7, runs[0].megabytes)


def busy(bench: Bench) -> Iterator[Row]:
    command = bench.ours("dereverb", bench.take(1, 3))
    single = ("env", "OMP_NUM_THREADS=1", *command)
    with kept_busy(bench.cores[-1]):
        ours, theirs = bench.medians((command, bench.cores), (single, bench.cores))
    work = "One of two cores busy"
    yield Row(work, "a single thread", ours.seconds, theirs.seconds, 0.9, ours.megabytes)


def wpe(bench: Bench) -> Iterator[Row]:
    command = (*PEER, "core", str(bench.scale), str(bench.repeats))
    process = start(command, bench.cores, stdout=subprocess.PIPE)
    lines = process.communicate()[0].decode().splitlines()
    if process.returncode:
        raise click.ClickException("timing the WPE core failed")
    for shape, ours, theirs in (line.split(";") for line in lines):
        yield Row(f"WPE core {shape}", "nara_wpe's fastest path", float(ours), float(theirs), 3)


PARTS: dict[str, Callable[[Bench], Iterator[Row]]] = {
    part.__name__: part
    for part in (profile, blind, clips, separate, stereo, ambisonics, cores, busy, wpe)
}


@click.command(help="Median times of whole processes at 48 kHz on two cores, beside their bars.")
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
@click.option(
    "--scale", type=click.FloatRange(0, min_open=True), default=1.0, help="Of all lengths."
)
@click.option(
    "--speech",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Dry speech to repeat in the room.  [default: bursts of noise]",
)
@click.option("--no-peer", is_flag=True, help="Leave out the rows beside nara_wpe.")
@click.option("--revision", help="A commit, tag or branch to compare this checkout with.")
def main(
    parts: tuple[str, ...],
    repeats: int,
    scale: float,
    speech: Path | None,
    no_peer: bool,
    revision: str | None,
) -> None:
    allowed, rows = sorted(os.sched_getaffinity(0))[:2], []
    if len(allowed) < 2 or scale != 1:
        click.echo("The bars are for two cores and whole lengths; this run is not.", err=True)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), allowed, scale, repeats, speech, not no_peer, revision)
        for name in parts or PARTS:
            for row in PARTS[name](bench):
                click.echo(f"{row.work}: {row.ours:.2f} s beside {row.theirs:.2f} s", err=True)
                rows.append(row)
    headers = ("work", "beside", "ours, s", "theirs, s", "ratio", "bar", "peak, MB", "met")
    cells = [
        (*row[:4], row.theirs / row.ours, row.bar, row.megabytes, "yes" if row.met else "no")
        for row in rows
    ]
    click.echo(
        tabulate(cells, headers, "github", floatfmt=("", "", ".2f", ".2f", ".2f", "g", ".0f"))
    )
    sys.exit(not all(row.met for row in rows))


if __name__ == "__main__":
    main()
