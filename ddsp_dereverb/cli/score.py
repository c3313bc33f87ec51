"""`ddsp-dereverb score`"""

from pathlib import Path

import click

from ddsp_dereverb.cli import console, results
from ddsp_dereverb.cli.options import PATH, check_one_source, device_option, files_or_manifest
from ddsp_dereverb.cli.remedies import for_command
from ddsp_dereverb.errors import require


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
@device_option
@files_or_manifest()
@results.output_options
@console.guarded
def command(
    files: tuple[Path, ...],
    manifest: Path | None,
    reference: Path | None,
    before: Path | None,
    room: Path | None,
    method: str | None,
    channel: int,
    full_scale_spl: float,
    excerpt: float,
    opinion: bool | None,
    device: str,
    report: Path | None,
    overwrite: bool,
    as_csv: bool,
    as_json: bool,
) -> None:
    """Judge recordings: level, reverberation, intelligibility and quality.

    FILES are files, folders or patterns. --reference and --before are each a file, a folder of
    files with the same names, or a manifest with the same ids. Signals are aligned and resampled
    for you.

    \b
      ddsp-dereverb score clean.wav --before take.wav
      ddsp-dereverb score clean/ --before takes/ --reference dry/ --csv
      ddsp-dereverb score --manifest clean/wav.scp --before data/dev/wav.scp --csv
    """
    check_one_source(files, manifest)
    results.check_usage(report, as_csv, as_json)
    if method and not room:
        raise click.UsageError("--method is the filter of a room; add --room")

    from ddsp_dereverb.batches.devices import choose_device
    from ddsp_dereverb.cli.partners import Partners
    from ddsp_dereverb.from_files import build_dereverb
    from ddsp_dereverb.io.audio import check_size
    from ddsp_dereverb.io.manifests import Entry, open_audio
    from ddsp_dereverb.metrics.opinion import is_installed
    from ddsp_dereverb.metrics.scorecard import Listening
    from ddsp_dereverb.report.scoring import Scorecard, score_room

    paths = results.find_sources(files, manifest, report, overwrite)
    references, originals = Partners(reference), Partners(before)
    if opinion:
        require("distillmos", "opinion")
    opinion = is_installed() if opinion is None else opinion
    listening = Listening(channel - 1, full_scale_spl, excerpt, opinion, str(choose_device(device)))
    model = build_dereverb(room, method or "inverse") if room else None
    responses = score_room(model, listening.channel) if model else None

    def score(path: Path | Entry) -> Scorecard:
        if isinstance(path, Entry) and path.error:
            raise path.error
        reference, original = references.of(path), originals.of(path)
        for each in filter(None, (path, reference, original)):
            with open_audio(each) as reader:
                check_size(reader)
        card = Scorecard.of(path, reference, original, listening, responses)
        for scores in (card.scores, card.before):
            scores.reasons = {name: for_command(why) for name, why in scores.reasons.items()}
        return card

    def show(card: Scorecard) -> None:
        results.print_titled(console.title(card.file), card.table())

    cards, rows = results.run_each(paths, score, show, as_csv, as_json, keep=bool(report))
    if report and cards:
        from ddsp_dereverb.report.pages import score_report

        score_report(report, cards, model, overwrite)
        click.echo(f"report: {report}", err=True)
    console.exit_if_failed(rows)
