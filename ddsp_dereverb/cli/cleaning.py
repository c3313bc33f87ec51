"""The commands that turn audio files into audio files: `dereverb`, `separate` and `match`."""

import math
import re
from functools import partial

import click

from ddsp_dereverb import batches
from ddsp_dereverb.cli import console, options
from ddsp_dereverb.cli.options import COUNT, PATH, Args, Number, command, flag, option
from ddsp_dereverb.cli.remedies import REMEDIES
from ddsp_dereverb.methods import METHODS, MUSIC, NEED_A_ROOM

_TIME = r"\s*((?:\d+:){0,2}\d+(?:\.\d*)?)\s*"
_CHAINS = {
    "restoring": "the default",
    "restoring alone": "the default, without its inverse and prediction",
    "masked": "place of the default's networks, after its inverse and prediction",
}


def _channel_numbers(text: str) -> list[int]:
    numbers: list[int] = []
    for item in text.split(","):
        span = re.fullmatch(r"\s*(\d{1,3})(?:\s*-\s*(\d{1,3}))?\s*", item)
        if not span or not 0 < int(span[1]) <= int(span[2] or span[1]):
            raise click.BadParameter(f"cannot read '{text}'; count from 1, as in 1,3-4")
        numbers += range(int(span[1]), int(span[2] or span[1]) + 1)
    return numbers


def _seconds(time: str) -> float:
    return sum(float(part) * 60.0**power for power, part in enumerate(reversed(time.split(":"))))


def _stretch(text: str) -> tuple[float, float]:
    times = re.fullmatch(f"{_TIME}[-\u2013](?:{_TIME})?", text)
    stretch = times and (_seconds(times[1]), _seconds(times[2]) if times[2] else math.inf)
    if not stretch or stretch[0] >= stretch[1]:
        raise click.BadParameter(f"cannot read '{text}'; {REMEDIES['bad_stretch']}")
    return stretch


# Those that are named as a field of `BatchOptions` become that field.
batch_options = options.stacked(
    options.files("inputs"),
    options.manifest,
    options.output("A folder, or for one input file the name of an audio or video file."),
    option(
        "--format FORMAT",
        str,
        "wav, rf64, flac, aiff, ogg, opus, mp3, ...  [default: the input's; wav if lossy]",
    ),
    option(
        "--subtype SUBTYPE",
        str,
        "pcm_16, pcm_24, pcm_32, float, ...  [default: the input's; pcm_24 if lossy]",
    ),
    flag("--keep-video", "Write videos back as videos, with the new sound."),
    flag(
        "--keep-location",
        "Carry over where the input was recorded, such as a phone's GPS position.",
    ),
    option(
        "--track N", COUNT, "Which sound track, counted from 1.  [default: the one a player takes]"
    ),
    option(
        "--channels LIST",
        _channel_numbers,
        "Process only these, as in 1,3-4. The others pass unchanged.",
    ),
    option(
        "--loudness LUFS",
        float,
        "A target loudness, such as -16 for a podcast or -23 for broadcast.",
    ),
    options.overwrite("Replace existing output, but never an input."),
    flag("--resume", "Skip the outputs that are up to date, and make the others again."),
    options.device,
    option(
        "--batch-size N",
        COUNT,
        "Files, or blocks of long files, per call.  [default: by a GPU's memory; 1 on a CPU]",
    ),
    option(
        "--workers N",
        COUNT,
        "Blocks side by side, on one core each.  [default: by cores and memory]",
    ),
    flag("--half", "Run the networks in bfloat16. Quicker on recent processors, and rounds more."),
    options.json,
)


@command
@option("--room", PATH, "A profile from `calibrate`.")
@option(
    "--method",
    click.Choice(tuple(METHODS)),
    "auto sounds best. quick takes less time, and suits takes with little noise. "
    f"{' and '.join(NEED_A_ROOM)} need --room.",
    default="auto",
)
@option(
    "--mix",
    Number(0, 1),
    "From 0, the input, to 1, the cleaned sound alone.",
    default=1.0,
)
@options.reductions
@option(
    "--music",
    click.Choice(MUSIC),
    "What is done with each piece of music, for its whole run. auto keeps those that stand "
    "alone somewhere, and lowers the rest like noise. lower also takes out applause, laughter "
    "and stings.  [default: auto]",
)
@option(
    "--keep FROM-TO",
    lambda text: list(map(_stretch, text.split(","))),
    "Stretches to pass untouched, as in 0-12.5,1:05-1:30. 58:00- runs to the end.",
    multiple=True,
)
@option("--weights", PATH, "Weights from `train`, or a shipped model's name.")
@options.trust
@options.report("Also write a before-and-after page.")
@flag(
    "--makeup/--no-makeup",
    "Bring the cleaned sound back to the input's level.  [default: do]",
    default=True,
)
@flag(
    "--link/--no-link",
    "One make-up gain for all channels, or one each.  [default: one per array or pair]",
    default=None,
)
@batch_options
def dereverb(args: Args) -> None:
    """Take the room out of recordings.

    INPUTS are files, folders or patterns, and - is stdin or stdout. Each output has the format,
    length, loudness and metadata of its input.

    \b
      ddsp-dereverb dereverb take.wav -o take.clean.wav
      ddsp-dereverb dereverb takes/ -o clean/ --room studio.room
      ddsp-dereverb dereverb talk.mp4 -o talk.clean.mp4 --loudness -16
      ddsp-dereverb dereverb --manifest data/dev/wav.scp -o data/dev_clean/
    """
    from ddsp_dereverb.cli.batch import batch, plan_report
    from ddsp_dereverb.from_files import build_dereverb

    if args.method in NEED_A_ROOM and args.room is None:
        remedy = "make a profile with `calibrate`"
        raise click.UsageError(f"--method {args.method} needs --room; {remedy}")
    replaces = plan_report(args, args.room, args.weights)
    settings = args.named("method", "mix", "noise_reduction", "reverb_reduction", "music")
    keep = [stretch for listed in args.keep for stretch in listed]
    with console.wrong_call():
        model = build_dereverb(args.room, args.weights, args.trust, keep=keep, **settings)
    with batch(batches.dereverb_files, model, args, chain=model.algorithm) as results:
        if args.weights:
            chain = _CHAINS.get(model.algorithm, "a method of its own, and not in the default")
            click.echo(f"{click.format_filename(args.weights)} ran in {chain}", err=True)
        pairs = [(x.entry or x.file, x.outputs[0]) for x in results if not x.error]
        if args.report and pairs:
            from ddsp_dereverb.report import dereverb_report

            model.cpu()
            dereverb_report(args.report, pairs, model, replaces, args.track, results, REMEDIES)
            click.echo(f"report: {args.report}", err=True)


@command
@option(
    "--background-db DB",
    Number(max=60),
    "Write one mix, NAME.enhanced.wav, with the background changed by this much.",
)
@option(
    "--model NAME|FILE",
    str,
    "dialogue, dialogue_cnn, dialogue_unet, or weights from `train`.  [default: dialogue]",
)
@batch_options
def separate(args: Args) -> None:
    """Split recordings into dialogue and background.

    INPUTS are files, folders or patterns. Each gives NAME.dialogue.wav and NAME.background.wav,
    which sum to it and keep its format and metadata.

    \b
      ddsp-dereverb separate programme.wav -o stems/
      ddsp-dereverb separate programme.wav -o clearer.wav --background-db -20
      ddsp-dereverb separate --manifest cuts.jsonl.gz -o stems/
    """
    from ddsp_dereverb.cli.batch import DASH, batch
    from ddsp_dereverb.from_files import build_separator

    if args.output == DASH and args.background_db is None:
        raise click.UsageError("two stems cannot share stdout; give --background-db, or a folder")
    run = partial(batches.separate_files, background_db=args.background_db)
    with batch(run, build_separator(args.model), args):
        pass


@command
@option(
    "--like",
    PATH,
    "A take from the scene, or a room from `estimate`, a profile or a response.",
    required=True,
)
@options.report("Also write a page on the room and the lines.")
@batch_options
def match(args: Args) -> None:
    """Put lines into the room of another take.

    Each line is dried, and given the take's room, colour, level and room tone. It keeps its length,
    format and metadata. INPUTS are files, folders or patterns, and - is stdin or stdout.

    \b
      ddsp-dereverb match pickup.wav --like scene.wav -o pickup.matched.wav
      ddsp-dereverb match lines/ --like kitchen.safetensors -o matched/
    """
    from ddsp_dereverb.batches.matching import match_files, read_scene
    from ddsp_dereverb.cli.batch import batch, plan_report

    replaces = plan_report(args, args.like)
    args.references = [args.like]
    # On the CPU, so that every rank and every resumed run finds the very same room.
    scene = read_scene(args.like)
    with batch(match_files, scene, args) as results:
        if args.report:
            from ddsp_dereverb.report.pages import match_report

            match_report(args.report, args.like, scene, results, args.track, replaces, REMEDIES)
            click.echo(f"report: {args.report}", err=True)
