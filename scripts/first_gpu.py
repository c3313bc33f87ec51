"""Everything that a first run on a GPU should tell, as one Markdown table.

    python scripts/first_gpu.py -o gpu.md
    python scripts/first_gpu.py --device cpu --small    # only shows that it works

It needs no network and no install: a checkout with torch, torchaudio, NumPy, SciPy, safetensors,
click and Lightning will do, and what needs more is skipped by name. Each part is a process of its
own with a share of the time, so a crash or a hang loses no other. The exit status is 1 if
something differs from the CPU or fails, or if torch does not start in time.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, TextIO

import click

ROOT = Path(__file__).resolve().parents[1]
# The parts of `gpu_parts.py`, and their shares of the time. What one leaves goes to later ones.
SHARES = {"methods": 3, "selftest": 4, "stages": 3, "files": 2, "training": 2, "tests": 3}
COLUMNS = {
    "part": "Part",
    "what": "What",
    "batch": "Batch",
    "result": "Result",
    "speed": "× real time",
    "peak_mb": "Peak MB",
}
Row = dict[str, object]


def run_part(part: str, device: str, seconds: float, small: bool) -> list[Row]:
    """Its rows, as far as it gets."""
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    with tempfile.TemporaryDirectory() as folder:
        rows = Path(folder, "rows.jsonl")
        rows.touch()
        job = json.dumps([part, device, small, time.time() + 0.9 * seconds, str(rows)])
        command = [sys.executable, str(ROOT / "scripts/gpu_parts.py"), job]
        options: dict[str, Any] = {
            "cwd": ROOT,
            "env": os.environ | {"PYTHONPATH": paths},
            "stdout": sys.stderr,
        }
        try:
            status = subprocess.run(command, timeout=seconds, check=False, **options).returncode
            ending = status and f"fails: its process ended with status {status}"
        except subprocess.TimeoutExpired:
            ending = f"stopped: its {seconds:.0f} s were over"
        found = [json.loads(line) for line in rows.read_text("utf-8").splitlines()]
    found += [{"what": "the rest", "result": ending}] * bool(ending)
    return [{"part": part, **row} for row in found]


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:.1f}"
    return "" if value is None else " ".join(str(value).replace("|", "\\|").split())


def table(rows: list[Row]) -> str:
    lines = [COLUMNS.values(), ["---"] * len(COLUMNS), *(map(row.get, COLUMNS) for row in rows)]
    return "".join(f"| {' | '.join(map(cell, line))} |\n" for line in lines)


@click.command(help=__doc__)
@click.option("--device", default="cuda", show_default=True, help="cuda, cuda:N, mps or cpu.")
@click.option("-o", "--output", type=click.File("w", "utf-8", lazy=False), default="-")
@click.option("--part", "parts", type=click.Choice(list(SHARES)), multiple=True)
@click.option("--minutes", type=click.FloatRange(0.1), default=7.75, show_default=True)
@click.option("--small", is_flag=True, help="Short clips and batches of 1 and 2.")
def main(device: str, output: TextIO, parts: tuple[str, ...], minutes: float, small: bool) -> None:
    end, waiting = time.monotonic() + 60 * minutes, list(dict.fromkeys(parts or SHARES))
    rows = run_part("machine", device, min(120.0, 60 * minutes), small)
    started = str(rows[0]["result"]).startswith("torch")
    while waiting and started:
        share = SHARES[waiting[0]] / sum(map(SHARES.__getitem__, waiting))
        rows += run_part(waiting.pop(0), device, share * max(end - time.monotonic(), 0), small)
    click.echo(table(rows), output, nl=False)
    wrong = any(str(row["result"]).startswith(("fails", "differs")) for row in rows)
    sys.exit(wrong or not started)


if __name__ == "__main__":
    main()
