"""`ddsp-dereverb t60`."""

import math
from pathlib import Path
from typing import Any

import click

from ddsp_dereverb.cli import console, results
from ddsp_dereverb.cli.options import (
    PATH,
    check_one_source,
    device_option,
    files_or_manifest,
    json_option,
)
from ddsp_dereverb.errors import Message

MAR_ON_MONO = Message("mar_on_mono", "--method mar is unreliable on one channel", "leave it out")


def shown(value: float, pattern: str = ".2f") -> str:
    return format(value, pattern) if math.isfinite(value) else "-"


@click.command("t60")
@files_or_manifest()
@click.option(
    "--method",
    type=click.Choice(["auto", "mar", "baseline", "oracle"]),
    help="auto is a network; the others are from Pérez-López et al. (2020).  "
    "[default: auto, or oracle with --dry]",
)
@click.option("--dry", type=PATH, help="The dry sound that was played in the room.")
@click.option("--weights", type=PATH, help="A network of your own, from `train`.")
@device_option
@json_option
@console.guarded
def command(
    files: tuple[Path, ...],
    manifest: Path | None,
    method: str | None,
    dry: Path | None,
    weights: Path | None,
    device: str,
    as_json: bool,
) -> None:
    """Estimate the reverberation time from ordinary recordings.

    It listens to the first two minutes of each, and needs speech or drums, 10 s or more at best.
    """
    check_one_source(files, manifest)
    method = method or ("oracle" if dry else "auto")
    if (method == "oracle") != (dry is not None):
        raise click.UsageError("--dry and --method oracle go together")
    if weights and method != "auto":
        raise click.UsageError("--weights is for --method auto; leave one of them out")
    from ddsp_dereverb.batches.devices import choose_device
    from ddsp_dereverb.blind_t60.estimator import LISTENED_RATE as RATE
    from ddsp_dereverb.blind_t60.estimator import LISTENED_SECONDS
    from ddsp_dereverb.from_files import build_t60, read_at_rate
    from ddsp_dereverb.io.manifests.entry import Entry, said_of
    from ddsp_dereverb.metrics.intrusive import align

    sources = results.find_sources(files, manifest)
    where = choose_device(device)
    estimator = build_t60(method, weights).to(where)
    source = read_at_rate(dry, RATE, LISTENED_SECONDS)[:1].to(where) if dry else None
    titles: list[str] = []

    def estimate(path: Path | Entry) -> dict[str, Any]:
        audio = read_at_rate(path, RATE, LISTENED_SECONDS).to(where)
        doubts = [MAR_ON_MONO] * (method == "mar" and len(audio) == 1)
        loudest = audio[audio.square().sum(-1).argmax(), None]
        found = estimator(audio, RATE, None if source is None else align(loudest, source, RATE))
        reason, doubts = found.reason(), doubts + found.notes()
        for line in doubts:
            console.warn(said_of(path, line))
        if reason:
            console.warn(said_of(path, reason.but(cause=f"no estimate: {reason.cause}")))
        titles.append(console.title(path))
        return {
            "method": method,
            "t60": float(found.t60),
            "confidence": float(found.confidence),
            "bands_hz": found.bands_hz,
            "octaves": found.octaves.tolist(),
            "reason": reason,
            "warnings": doubts,
        }

    rows = console.each_file(sources, estimate)
    done = [row for row in rows if "error" not in row]
    if as_json:
        console.print_json(rows)
    elif done:
        cells = [
            [title, shown(row["t60"]), shown(row["confidence"], ".0%")]
            + [shown(value) for value in row["octaves"]]
            for title, row in zip(titles, done, strict=True)
        ]
        bands = [f"{hz:g} Hz" for hz in done[0]["bands_hz"]]
        console.print_table(cells, ["id" if manifest else "file", "T60 (s)", "confidence", *bands])
    console.exit_if_failed(rows)
