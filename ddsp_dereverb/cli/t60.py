"""`ddsp-dereverb t60`."""

import math
from pathlib import Path
from typing import Any

import click

from ddsp_dereverb.cli import console
from ddsp_dereverb.cli.options import (
    PATH,
    files_argument,
    json_option,
)
from ddsp_dereverb.errors import Message

MAR_ON_MONO = Message("mar_on_mono", "--method mar is unreliable on one channel", "use the default")


def shown(value: float, pattern: str = ".2f") -> str:
    return format(value, pattern) if math.isfinite(value) else "-"


@click.command("t60")
@files_argument()
@click.option(
    "--method",
    type=click.Choice(["auto", "mar", "baseline", "oracle"]),
    help="auto is a network; the others are the paper's.  [default: auto, or oracle with --dry]",
)
@click.option("--dry", type=PATH, help="The dry sound that was played in the room.")
@click.option("--weights", type=PATH, help="A network of your own, from `train`.")
@json_option
@console.guarded
def command(
    files: tuple[Path, ...],
    method: str | None,
    dry: Path | None,
    weights: Path | None,
    as_json: bool,
) -> None:
    """Estimate the reverberation time from ordinary recordings.

    It listens to the first two minutes of each, and needs speech or drums, 10 s or more at best.
    """
    method = method or ("oracle" if dry else "auto")
    if (method == "oracle") != (dry is not None):
        raise click.UsageError("--dry and --method oracle go together")
    if weights and method != "auto":
        raise click.UsageError("--weights is for the default method; leave one of them out")
    from ddsp_dereverb.blind_t60.estimator import LISTENED_RATE as RATE
    from ddsp_dereverb.blind_t60.estimator import LISTENED_SECONDS
    from ddsp_dereverb.from_files import build_t60, read_at_rate
    from ddsp_dereverb.io.find import find_audio
    from ddsp_dereverb.metrics.intrusive import align

    estimator = build_t60(method, weights)
    source = read_at_rate(dry, RATE, LISTENED_SECONDS)[:1] if dry else None

    def estimate(path: Path) -> dict[str, Any]:
        audio = read_at_rate(path, RATE, LISTENED_SECONDS)
        doubts = [MAR_ON_MONO] * (method == "mar" and len(audio) == 1)
        loudest = audio[audio.square().sum(-1).argmax(), None]
        found = estimator(audio, RATE, None if source is None else align(loudest, source, RATE))
        return {
            "method": method,
            "t60": float(found.t60),
            "confidence": float(found.confidence),
            "bands_hz": found.bands_hz,
            "octaves": found.octaves.tolist(),
            "reason": found.reason(),
            "warnings": doubts + found.notes(),
        }

    found = [path for each in files for path in find_audio([each], console.note_passed_over)]
    rows = console.each_file(found, estimate)
    done = [row for row in rows if "error" not in row]
    for row in done:
        for line in row["warnings"]:
            console.warn(line.about(row["file"]))
        if reason := row["reason"]:
            console.warn(reason.but(cause=f"no estimate: {reason.cause}").about(row["file"]))
    if as_json:
        console.print_json(rows)
    elif done:
        cells = [
            [click.format_filename(row["file"]), shown(row["t60"]), shown(row["confidence"], ".0%")]
            + [shown(value) for value in row["octaves"]]
            for row in done
        ]
        bands = [f"{hz:g} Hz" for hz in done[0]["bands_hz"]]
        console.print_table(cells, ["file", "T60 (s)", "confidence", *bands])
    console.exit_if_failed(rows)
