"""`ddsp-dereverb score`"""

from pathlib import Path

import click

from ddsp_dereverb.cli import console, results
from ddsp_dereverb.cli.options import (
    PATH,
)
from ddsp_dereverb.cli.remedies import for_command
from ddsp_dereverb.errors import FileError, Message, require


@click.command("score")
@click.option("--reference", type=PATH, help="The dry sound, for PESQ, STOI and SI-SDR.")
@click.option("--before", type=PATH, help="The original, to show what has changed.")
@click.option("--room", type=PATH, help="A profile, for its T60 and D50 before and after.")
@click.option(
    "--method",
    type=click.Choice(["inverse", "cepstral"]),
    help="The filter that --room's response goes through.  [default: inverse]",
)
@click.option(
    "--channel",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    help="The channel to judge. Levels are of all channels.",
)
@click.option(
    "--full-scale-spl",
    type=click.FloatRange(0, 160),
    default=94.0,
    show_default=True,
    metavar="DB",
    help="The sound pressure level of 0 dBFS RMS.",
)
@click.option(
    "--excerpt",
    type=click.FloatRange(0, 600),
    default=3.0,
    show_default=True,
    metavar="SECONDS",
    help="How much audio loudness, sharpness and roughness get. They are slow; 0 skips them.",
)
@click.option(
    "--opinion/--no-opinion",
    default=None,
    help="Predict listeners' opinion of speech.  [default: if the opinion extra is installed]",
)
@results.result_options
@console.guarded
def command(
    files: tuple[Path, ...],
    reference: Path | None,
    before: Path | None,
    room: Path | None,
    method: str | None,
    channel: int,
    full_scale_spl: float,
    excerpt: float,
    opinion: bool | None,
    report: Path | None,
    overwrite: bool,
    as_csv: bool,
    as_json: bool,
) -> None:
    """Judge recordings: level, reverberation, intelligibility and quality.

    FILES are files, folders or patterns. --reference and --before are each a file, or a folder
    of files with the same names. Signals are aligned and resampled for you.

    \b
      ddsp-dereverb score clean.wav --before take.wav
      ddsp-dereverb score clean/ --before takes/ --reference dry/ --csv
    """
    results.check_usage(report, as_csv, as_json)
    if method and not room:
        raise click.UsageError("--method is the filter of a room; add --room")

    from ddsp_dereverb.from_files import build_dereverb
    from ddsp_dereverb.io.audio import check_size
    from ddsp_dereverb.metrics.opinion import is_installed
    from ddsp_dereverb.metrics.scorecard import Listening
    from ddsp_dereverb.report.scoring import Scorecard, score_room

    paths = results.find_inputs(files, report, overwrite)
    references, originals = Partners(reference), Partners(before)
    if opinion:
        require("distillmos", "opinion")
    opinion = is_installed() if opinion is None else opinion
    listening = Listening(channel - 1, full_scale_spl, excerpt, opinion)
    model = build_dereverb(room, method or "inverse") if room else None
    responses = score_room(model, listening.channel) if model else None

    def score(path: Path) -> Scorecard:
        reference, original = references.of(path), originals.of(path)
        for each in filter(None, (path, reference, original)):
            check_size(each)
        card = Scorecard.of(path, reference, original, listening, responses)
        for scores in (card.scores, card.before):
            scores.reasons = {name: for_command(why) for name, why in scores.reasons.items()}
        return card

    def show(card: Scorecard) -> None:
        results.print_titled(str(card.file), card.table())

    cards, rows = results.run_each(paths, score, show, as_csv, as_json, keep=bool(report))
    if report and cards:
        from ddsp_dereverb.report.pages import score_report

        score_report(report, cards, model, overwrite)
        click.echo(f"report: {report}", err=True)
    console.exit_if_failed(rows)


class Partners:
    """The file that goes with each input: one for all, or its namesake in a folder."""

    def __init__(self, source: Path | None) -> None:
        from ddsp_dereverb.io.find import find_audio

        self.source = source
        self.namesakes: dict[str, list[Path]] = {}
        for file in find_audio([source]) if source and source.is_dir() else []:
            self.namesakes.setdefault(file.stem, []).append(file)

    def of(self, path: Path) -> Path | None:
        if not self.namesakes:
            return self.source
        # Subfolders can repeat a name; the one whose path ends most like the input's is meant.
        candidates = self.namesakes.get(path.stem, [])
        likeness = [shared_ending(path, candidate) for candidate in candidates]
        if not candidates or likeness.count(max(likeness)) > 1:
            count = "several files" if candidates else "no file"
            cause = f"{self.source} has {count} of this name"
            raise FileError(path, Message("no_namesake", cause, "name the one to use"))
        return candidates[likeness.index(max(likeness))]


def shared_ending(first: Path, second: Path) -> tuple[int, bool]:
    """How many folders two paths end in alike, and whether their suffixes agree."""
    folders = zip(first.parent.parts[::-1], second.parent.parts[::-1], strict=False)
    return [*(a == b for a, b in folders), False].index(False), first.suffix == second.suffix
