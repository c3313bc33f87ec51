"""The report of each command: one HTML page with its own pictures and sound, and no script."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ddsp_dereverb import Dereverb, ParametricRoom, Room
from ddsp_dereverb.batches import FileResult
from ddsp_dereverb.dereverb.room import judge
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.lengths import checked_audio
from ddsp_dereverb.errors import InputError, Message, describe
from ddsp_dereverb.estimation.figures import Estimate
from ddsp_dereverb.estimation.matching import Scene
from ddsp_dereverb.estimation.responses import short_response
from ddsp_dereverb.io.atomic import PathLike, atomic_path, check_output, guarding_inputs, note_input
from ddsp_dereverb.io.manifests.entry import Entry, file_of, said_of
from ddsp_dereverb.report import plots, scoring
from ddsp_dereverb.report.analysis import Analysis, of_room
from ddsp_dereverb.report.excerpts import (
    Passage,
    aligned_passage,
    data_url,
    encoded,
    passage_of,
    used_channels,
)
from ddsp_dereverb.report.findings import findings, sentence
from ddsp_dereverb.report.tables import Quantity, Table, explained, printable

# Only so many files and channels get pictures and sound, which bounds a page's size and time.
ILLUSTRATED_FILES = 6
ILLUSTRATED_CHANNELS = 2
LISTED_FILES = 1000
EXCERPT_SECONDS, MP3_RATE = 12, 48_000
Remedies = Mapping[str, str] | None


class Page:
    """Sections, each a heading and what follows it. All text is escaped when it is written.

    `remedies` has other words for those of its warnings, by their code.
    """

    def __init__(self, title: str, remedies: Remedies = None) -> None:
        self.title, self.remedies = title, remedies
        self.sections: list[tuple[str, list[tuple[str, Any]]]] = []

    def begin(self, heading: object) -> None:
        self.sections.append((str(heading), []))

    def add(self, kind: str, content: Any) -> None:
        """`kind` is "table", "text", "heading", "note" or "warning". Empty text is left out."""
        if content:
            self.sections[-1][1].append((kind, content))

    def worded(self, messages: Iterable[str | None]) -> list[Message]:
        return [Message.of(message).worded(self.remedies) for message in messages if message]

    def warn(self, messages: Iterable[str | None]) -> None:
        for message in self.worded(messages):
            self.add("warning", message if message.path else sentence(message))

    def figure(self, figure: Figure, description: str) -> None:
        self.add("figure", (data_url("image/webp", plots.encode(figure, "webp")), description))

    def sounds(self, passage: Passage, *labels: str) -> None:
        """Players and spectrograms, all with one gain. Every browser plays MP3, and it is small."""
        clips, rate = dict(zip(labels, passage.clips, strict=True)), passage.rate
        gain = 0.8 / (max(float(clip.abs().max()) for clip in passage.clips) or 1.0)
        players = {}
        for label, clip in clips.items():
            sound = resample(gain * clip, rate, MP3_RATE)
            mp3 = encoded(sound, MP3_RATE, "MP3", compression_level=0.1)
            players[label] = data_url("audio/mpeg", mp3)
        if passage.clips[0].shape[-1] == EXCERPT_SECONDS * rate:
            self.add("text", f"An excerpt of {EXCERPT_SECONDS} s, from {passage.start:.1f} s.")
        self.add("players", players)
        self.figure(plots.spectrograms(clips, rate), f"Spectrograms: {', '.join(labels)}")

    def fitted_room(self, room: ParametricRoom, rate: int) -> None:
        self.figure(plots.room_figure(room, rate), "The fitted curves")
        self.figure(plots.responses({"": short_response(room, rate)[0]}, rate), "Its response")

    def write(self, path: PathLike, overwrite: bool) -> None:
        source = Path(__file__).with_name("document.html").read_text("utf-8")
        template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        text = template.render(page=self, version=version("ddsp-dereverb"))
        with atomic_path(path, overwrite) as temporary:
            temporary.write_text(printable(text), encoding="utf-8")


def before_after_picture(
    path: PathLike, before: Tensor, after: Tensor, rate: int, overwrite: bool = False
) -> None:
    """Write a PNG of two spectrograms on one scale, from the first channel that has sound."""
    for audio in (before, after):
        if checked_audio(audio, rate, None)[0].ndim > 2 or not audio.numel():
            cause = f"the audio is shaped {tuple(audio.shape)}"
            raise InputError("bad_shape", cause, "give (channel, time) or (time,)")
    plots.save(plots.spectrograms({"Before": before, "After": after}, rate), path, overwrite)


@guarding_inputs()
def dereverb_report(
    path: PathLike,
    pairs: Sequence[tuple[Path | Entry, Path]],
    model: Dereverb,
    overwrite: bool = False,
    track: int | None = None,
    results: Sequence[FileResult] = (),
    remedies: Mapping[str, str] | None = None,
) -> None:
    """Write a page on which to see and hear each (input, output) pair, and the model's room.

    With the `results` of the run, it also holds their notes and warnings. `remedies` has other
    words for those, by their code.
    """
    check_output(path, [file_of(file) for pair in pairs for file in pair], overwrite)
    for source, _ in pairs:
        note_input(file_of(source))
    page, known = Page("Dereverberation", remedies), {x.entry or x.file: x for x in results}
    if failed := [describe(result.error, result.file) for result in results if result.error]:
        page.begin(f"{len(failed)} could not be cleaned")
        page.warn(failed[:LISTED_FILES])
    for source, output in pairs[:ILLUSTRATED_FILES]:
        entry = source if isinstance(source, Entry) else None
        run = known.get(source) or FileResult(file_of(source), "done", entry=entry)
        run = replace(run, outputs=[output], notes=page.worded(run.notes))
        page.begin(source)
        page.add("text", " ".join(findings(run, model.room, track)))
        page.warn(said_of(source, warning) for warning in run.warnings)
        page.add("note", f"Written to {output}")
        page.sounds(passage_of(run, EXCERPT_SECONDS, track=track), "Before", "After")
    if rest := pairs[ILLUSTRATED_FILES:]:
        remarks = {file: "; ".join(page.worded(x.notes + x.warnings)) for file, x in known.items()}
        rows = [[str(a), str(b), remarks.get(a, "")] for a, b in rest[:LISTED_FILES]]
        notes = [f"Only the first {LISTED_FILES} are listed."] * (len(rest) > LISTED_FILES)
        page.begin(f"{len(rest)} more without pictures")
        page.add("table", Table(["Input", "Output", "Remarks"], rows, notes))
    add_room(page, model)
    page.write(path, overwrite)


def calibration_report(path: PathLike, room: Room, name: str, overwrite: bool = False) -> None:
    """Write a page on a measured room, and on what the default filter does to its response."""
    check_output(path, overwrite=overwrite)
    page = Page(f"Calibration of {name}")
    add_room(page, Dereverb(room))
    page.write(path, overwrite)


def analysis_report(
    path: PathLike, analyses: Sequence[Analysis], overwrite: bool, remedies: Remedies = None
) -> None:
    page = Page("Room analysis", remedies)
    for index, analysis in enumerate(analyses):
        page.begin(analysis.name)
        page.warn(analysis.notes)
        if analysis.has_decay:
            add_analysis(page, analysis, index < ILLUSTRATED_FILES, with_response=True)
    page.write(path, overwrite)


def score_report(
    path: PathLike, cards: Sequence[scoring.Scorecard], model: Dereverb | None, overwrite: bool
) -> None:
    page = Page("Scores")
    for index, card in enumerate(cards):
        page.begin(card.file)
        pair = {"Before": card.original, "After": card.file} if card.original else None
        versions = pair or {"Recording": card.file}
        if index < ILLUSTRATED_FILES:
            page.sounds(aligned_passage([*versions.values()], EXCERPT_SECONDS), *versions)
        page.add("table", card.table())
    add_room(page, model)
    page.write(path, overwrite)


def estimate_table(found: Estimate) -> Table:
    digits = {"bands_hz": 0, "t60": 2, "c50": 1, "noise_floor": 0}
    columns = (map(Quantity("", digits=digits[key]).show, found.figures[key]) for key in digits)
    summary = (
        "DRR {drr:z.1f} dB. STI {sti:.2f}, and {sti_in_noise:.2f} with the noise. "
        "Speech at {speech_level:.0f} dBFS, and noise at {noise_level:.0f}."
    ).format(**found.figures)
    headers = ["Band (Hz)", "T60 (s)", "C50 (dB)", "Noise (dBFS)"]
    return Table(headers, list(map(list, zip(*columns, strict=True))), [summary])


def estimate_report(
    path: Path, estimates: Sequence[Estimate], overwrite: bool, remedies: Remedies = None
) -> None:
    page = Page("Rooms, as estimated from speech", remedies)
    for index, found in enumerate(estimates[:LISTED_FILES]):
        page.begin(found.name)
        page.warn([found.reason, *found.notes])
        if found.room is not None:
            page.add("table", estimate_table(found))
        if found.room is not None and index < ILLUSTRATED_FILES:
            page.fitted_room(found.room, found.rate)
    page.write(path, overwrite)


def match_report(
    path: Path,
    like: Path,
    scene: Scene,
    results: Sequence[FileResult],
    track: int | None,
    overwrite: bool,
    remedies: Remedies = None,
) -> None:
    page = Page("Lines matched to a scene", remedies)
    page.begin(f"The room of {like}")
    if scene.response is not None:
        page.figure(plots.responses({"": scene.response[0]}, scene.rate), "The response")
    elif scene.room is not None:
        page.fitted_room(scene.room, scene.rate)
    for index, result in enumerate(results[:LISTED_FILES]):
        page.begin(source := result.entry or result.file)
        page.warn(said_of(source, warning) for warning in result.warnings)
        if result.error:
            page.warn([describe(result.error, result.file)])
            continue
        page.add("note", f"Written to {result.outputs[0]}")
        if index < ILLUSTRATED_FILES:
            page.sounds(passage_of(result, EXCERPT_SECONDS, track=track), "Line", "Matched")
    page.write(path, overwrite)


@torch.no_grad()
def add_room(page: Page, model: Dereverb | None) -> None:
    """What the model's filter does to its room, and that room's parameters."""
    if model is None or (room := model.room) is None:
        return
    verdict, channel = judge(room), used_channels(room.response)[0]
    if model.uses_room:
        page.begin("The room's response, before and after the filter")
        words = " ".join(map(sentence, [verdict.words, *page.worded(verdict.causes)]))
        page.add("warning" if verdict.causes else "note", words)
        linear = scoring.fixed_filter(model)
        after = scoring.filtered_response(room, linear)
        curves = {"Before": room.response[channel], "After": after[channel]}
        page.figure(plots.responses(curves, room.rate), "The response before and after")
        page.add("table", scoring.score_table(*scoring.score_room(model, channel)))
        page.figure(plots.decay_matrix(linear.decay_matrix, room, channel), "The decay matrix")
        page.add("text", "The decay matrix weights each part of the response before its inversion.")
    page.begin("Room parameters")
    if not model.uses_room:
        page.warn([*verdict.causes, f"the {model.method} method does not use this room's profile"])
    add_analysis(page, Analysis("", of_room(room)), illustrated=True, with_response=False)


def add_analysis(page: Page, found: Analysis, illustrated: bool, with_response: bool) -> None:
    page.add("text", found.details)
    drawn = used_channels(found.response)[:ILLUSTRATED_CHANNELS] if illustrated else []
    for channel in found.channels:
        page.add("heading", f"Channel {channel + 1}" * (len(found.channels) > 1))
        page.add("table", found.table(channel))
        if channel not in drawn:
            continue
        trends = plots.over_frequency(found, channel, ("t30", "t20", "edt"), ("c50", "c80"))
        page.figure(trends, "Decay times and clarity over frequency")
        if with_response:
            response = plots.responses({"Response": found.response[channel]}, found.rate)
            page.figure(response, "The response over time and frequency")
            page.figure(plots.waterfall(found, channel), "The spectrum as it dies away")
        decays = plots.decay_curves(found, channel, found.bands)
        page.figure(decays, "Decay curves with their fits and noise floors")
    for key in found.shown if illustrated else ():
        page.add("note", explained(key))
