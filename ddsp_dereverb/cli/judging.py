"""The commands that give figures of ordinary recordings: `estimate`, `t60` and `score`."""

import math
from functools import partial
from importlib.util import find_spec

import click

from ddsp_dereverb import io
from ddsp_dereverb.cli import console, options
from ddsp_dereverb.cli.options import COUNT, PATH, Args, Number, command, flag, option
from ddsp_dereverb.cli.remedies import REMEDIES, for_command
from ddsp_dereverb.errors import FileError, Message, require, warn
from ddsp_dereverb.io.atomic import check_output

MAR_ON_MONO = Message("mar_on_mono", "--method mar is unreliable on one channel", "leave it out")
recordings = options.stacked(options.files("files"), options.manifest)


@command
@recordings
@option("--dry", PATH, "What was said or played, without the room.")
@options.output("Save one take's room, or as .wav its impulse response.", required=False)
@option(
    "--form",
    click.Choice(["mono", "stereo", "ambisonic"]),
    "The channels of what is saved.  [default: mono]",
)
@options.device
@options.results
def estimate(args: Args) -> None:
    """Learn the room of each take from the speech in it.

    It gives T60, C50 and the noise floor per octave, and the DRR and STI. It needs 2 s of speech,
    10 s or more at best, and listens to a minute.

    \b
      ddsp-dereverb estimate takes/ --report rooms.html
      ddsp-dereverb estimate scene.wav -o kitchen.safetensors
      ddsp-dereverb estimate boom.wav --dry lavalier.wav -o response.wav
    """
    from ddsp_dereverb.cli import results
    from ddsp_dereverb.estimation.figures import Estimate, estimate_file
    from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
    from ddsp_dereverb.io.manifests.entry import said_of
    from ddsp_dereverb.report.pages import estimate_report, estimate_table

    if args.form and not args.output:
        raise click.UsageError("--form is for what is saved; add -o")
    device, sources = options.chosen_device(args), results.find_sources(args)
    if args.output:
        if not isinstance(sources, list) or len(sources) != 1:
            raise click.UsageError("-o saves one room; name a single take")
        check_output(args.output, filter(None, [*sources, args.dry]), args.overwrite)

    def learn(source: results.Input) -> Estimate:
        found = estimate_file(source, args.dry, device)
        for note in found.notes:
            warn(said_of(source, note))
        return found

    def show(found: Estimate) -> None:
        if found.room is not None:
            results.print_titled(found.name, estimate_table(found))

    report = partial(estimate_report, remedies=REMEDIES)
    estimates = results.run_each(sources, learn, show, report, args)
    if args.output:
        found, form = estimates[0], args.form or "mono"
        if found.room is None:
            raise FileError(args.output, "no_room", "is not written, as no room was found")
        if args.output.suffix.lower() in (*AUDIO_SUFFIXES, ".sofa"):
            io.write_response(args.output, found.response(form), found.rate, args.overwrite)
        else:
            io.save_weights(found.room.but(form=form), args.output, args.overwrite)


def _shown(value: float, pattern: str = ".2f") -> str:
    return format(value, pattern) if math.isfinite(value) else "-"


@command
@recordings
@option(
    "--method",
    click.Choice(["auto", "mar", "baseline", "oracle"]),
    "auto is a network; the others are from Pérez-López et al. (2020).  "
    "[default: auto, or oracle with --dry]",
)
@option("--dry", PATH, "The dry sound that was played in the room.")
@option("--weights", PATH, "A network of your own, from `train`.")
@options.device
@options.json
def t60(args: Args) -> None:
    """Estimate the reverberation time from ordinary recordings.

    It listens to the first two minutes of each, and needs speech or drums, 10 s or more at best.
    """
    from ddsp_dereverb.blind_t60.estimator import LISTENED_RATE as RATE
    from ddsp_dereverb.blind_t60.estimator import LISTENED_SECONDS
    from ddsp_dereverb.cli import results
    from ddsp_dereverb.from_files import build_t60, read_at_rate
    from ddsp_dereverb.io.manifests.entry import said_of
    from ddsp_dereverb.metrics.intrusive import align

    method = args.method or ("oracle" if args.dry else "auto")
    if (method == "oracle") != (args.dry is not None):
        raise click.UsageError("--dry and --method oracle go together")
    if args.weights and method != "auto":
        raise click.UsageError("--weights is for --method auto; leave one of them out")
    device, sources = options.chosen_device(args), results.find_sources(args)
    estimator = build_t60(method, args.weights).to(device)
    dry = read_at_rate(args.dry, RATE, LISTENED_SECONDS).to(device) if args.dry else None
    table = []

    def listen(source: results.Input) -> results.Row:
        audio = read_at_rate(source, RATE, LISTENED_SECONDS).to(device)
        loudest = audio[audio.square().sum(-1).argmax(), None]
        found = estimator(audio, RATE, None if dry is None else align(loudest, dry, RATE))
        doubts = [MAR_ON_MONO] * (method == "mar" and len(audio) == 1) + found.notes()
        for line in doubts:
            console.warn(said_of(source, line))
        t60, confidence, octaves = float(found.t60), float(found.confidence), found.octaves.tolist()
        cells = {"T60 (s)": _shown(t60), "confidence": _shown(confidence, ".0%")}
        cells |= {f"{hz:g} Hz": _shown(x) for hz, x in zip(found.bands_hz, octaves, strict=True)}
        table.append({"id" if args.manifest else "file": console.title(source), **cells})
        row = {"method": method, "t60": t60, "confidence": confidence, "bands_hz": found.bands_hz}
        return row | {"octaves": octaves, "reason": found.reason(), "warnings": doubts}

    rows = results.each_file(sources, listen)
    if args.json:
        console.print_json(rows)
    elif table:
        console.print_table(table)
    console.exit_if_failed(rows)


@command
@option("--reference", PATH, "The dry sound, for PESQ, STOI and SI-SDR.")
@option("--before", PATH, "The original, to show what has changed.")
@option("--room", PATH, "A profile, for its T60 and D50 before and after.")
@option(
    "--method",
    click.Choice(["inverse", "cepstral"]),
    "The filter that --room's response goes through.  [default: inverse]",
)
@option("--channel", COUNT, "The channel to judge. Levels are of all channels.", default=1)
@option(
    "--full-scale-spl DB",
    Number(0, 160),
    "The sound pressure level of 0 dBFS RMS.",
    default=94.0,
)
@option(
    "--excerpt SECONDS",
    Number(0, 600),
    "How much audio loudness, sharpness and roughness get. They are slow; 0 skips them.",
    default=3.0,
)
@flag(
    "--opinion/--no-opinion",
    "Predict listeners' opinion of speech.  [default: if the opinion extra is installed]",
    default=None,
)
@options.device
@recordings
@options.results
def score(args: Args) -> None:
    """Judge recordings: level, reverberation, intelligibility and quality.

    FILES are files, folders or patterns. --reference and --before are each a file, a folder of
    files with the same names, or a manifest with the same ids. Signals are aligned and resampled
    for you.

    \b
      ddsp-dereverb score clean.wav --before take.wav
      ddsp-dereverb score clean/ --before takes/ --reference dry/ --csv
      ddsp-dereverb score --manifest clean/wav.scp --before data/dev/wav.scp --csv
    """
    from ddsp_dereverb.cli import results
    from ddsp_dereverb.from_files import build_dereverb
    from ddsp_dereverb.io.audio import check_size
    from ddsp_dereverb.io.manifests import Entry, open_audio
    from ddsp_dereverb.metrics.scorecard import Listening
    from ddsp_dereverb.report.pages import score_report
    from ddsp_dereverb.report.scoring import Scorecard, score_room

    if args.method and not args.room:
        raise click.UsageError("--method is the filter of a room; add --room")
    device, sources = str(options.chosen_device(args)), results.find_sources(args)
    references, originals = results.Partners(args.reference), results.Partners(args.before)
    if args.opinion:
        require("distillmos", "opinion")
    opinion = find_spec("distillmos") is not None if args.opinion is None else args.opinion
    listening = Listening(args.channel - 1, args.full_scale_spl, args.excerpt, opinion, device)
    model = build_dereverb(args.room, method=args.method or "inverse") if args.room else None
    responses = score_room(model, listening.channel) if model else None

    def judge(source: results.Input) -> Scorecard:
        if isinstance(source, Entry) and source.error:
            raise source.error
        reference, original = references.of(source), originals.of(source)
        for each in filter(None, (source, reference, original)):
            with open_audio(each) as reader:
                check_size(reader)
        card = Scorecard(source, reference, original, listening, responses)
        for scores in (card.scores, card.before):
            scores.reasons = {name: for_command(why) for name, why in scores.reasons.items()}
        return card

    def show(card: Scorecard) -> None:
        results.print_titled(console.title(card.file), card.table())

    results.run_each(sources, judge, show, partial(score_report, model=model), args)
