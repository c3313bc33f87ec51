#!/usr/bin/env python3
"""Time and peak memory of planning a corpus, for each kind of manifest. The aim: 60 s and 1 GB.

python scripts/benchmark_manifests.py                  # a million lines
python scripts/benchmark_manifests.py --lines 10000 --kind cuts

Planning is all that comes before the first file is cleaned, here into a folder that exists, as on
resuming. Each kind runs in a new process, whose memory includes torch.
"""

import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import click
import numpy as np
import soundfile
from tabulate import tabulate

from ddsp_dereverb.batches import BatchOptions
from ddsp_dereverb.batches.corpus import JOBS_AT_ONCE, Corpus
from ddsp_dereverb.batches.job import Order
from ddsp_dereverb.io import Manifest
from ddsp_dereverb.io.manifests.lines import line_writer

KINDS = {
    "paths": "files.txt",
    "kaldi": "whole/wav.scp",
    "segments": "cut/wav.scp",
    "nemo": "manifest.json",
    "recordings": "recordings.jsonl.gz",
    "cuts": "cuts.jsonl.gz",
}
RATE, TEXT = 16000, "the quick brown fox jumps over the lazy dog and runs off into the woods"


def id_of(index: int) -> str:
    return f"Speaker{index // 1000:04d}-Utterance{index:08d}"


def path_of(folder: Path, index: int) -> Path:
    return folder / f"audio/{index // 1000:04d}/{id_of(index)}.wav"


def write_audio(folder: Path, count: int) -> None:
    """Only those that planning opens have sound. All exist, since each is looked up."""
    for index in range(count):
        (path := path_of(folder, index)).parent.mkdir(parents=True, exist_ok=True)
        if index < JOBS_AT_ONCE:
            soundfile.write(path, np.zeros(RATE), RATE)
        else:
            path.touch()


def line_of(kind: str, id: str, path: Path) -> str:
    source = {"type": "file", "channels": [0], "source": str(path)}
    form = {"sampling_rate": RATE, "num_samples": RATE, "duration": 1.0, "channel_ids": [0]}
    recording = {"id": id, "sources": [source], **form}
    span = {"id": id, "start": 0.25, "duration": 0.5, "channel": 0}
    supervision = {**span, "start": 0.0, "recording_id": id, "text": TEXT, "speaker": id[:11]}
    records = {
        "nemo": {"audio_filepath": str(path), "offset": 0.25, "duration": 0.5, "text": TEXT},
        "recordings": recording,
        "cuts": {**span, "supervisions": [supervision], "recording": recording, "type": "MonoCut"},
    }
    if kind in records:
        return json.dumps(records[kind])
    return str(path) if kind == "paths" else f"{id} {path}"


def write_lines(path: Path, lines: Iterable[str]) -> None:
    with line_writer(path) as write:
        for line in lines:
            write(line)


def plan(manifest: Path, output: Path) -> tuple[float, float, float]:
    """Seconds on the clock and of the processor, and megabytes."""
    start, busy = time.perf_counter(), time.process_time()
    corpus = Corpus(Manifest(manifest), Order(output, [""], BatchOptions(resume=True), b""))
    assert all(job.pending for job in next(corpus.jobs()))
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        seconds,
        time.process_time() - busy,
        peak * (1 if sys.platform == "darwin" else 1024) / 1e6,
    )


@click.command(help=__doc__)
@click.option("--lines", type=click.IntRange(1), default=1_000_000, show_default=True)
@click.option("--kind", "kinds", type=click.Choice(list(KINDS)), multiple=True)
def main(lines: int, kinds: tuple[str, ...]) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_audio(folder, lines)
        (output := folder / "clean").mkdir()
        for kind in kinds or KINDS:
            manifest, indices = folder / KINDS[kind], range(lines)
            write_lines(manifest, (line_of(kind, id_of(n), path_of(folder, n)) for n in indices))
            if kind == "segments":
                segments = (f"{id_of(n)}-1 {id_of(n)} 0.25 0.75" for n in indices)
                write_lines(manifest.with_name("segments"), segments)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                rows.append((kind, lines, *pool.apply(plan, (manifest, output))))
    click.echo(
        tabulate(rows, ("manifest", "lines", "seconds", "CPU seconds", "peak MB"), floatfmt=".1f")
    )


if __name__ == "__main__":
    main()
