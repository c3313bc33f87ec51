"""The report of each command: one HTML page with its own pictures and sound, and no script."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from ddsp_dereverb.errors import Message, describe
from ddsp_dereverb.estimation.figures import Estimate
from ddsp_dereverb.estimation.matching import Scene
from ddsp_dereverb.estimation.responses import short_response
from ddsp_dereverb.io.atomic import PathLike, atomic_path, check_output, guarding_inputs, note_input
from ddsp_dereverb.io.manifests.entry import Entry, file_of
from ddsp_dereverb.report import excerpts, plots, scoring
from ddsp_dereverb.report.analysis import Analysis, of_room
from ddsp_dereverb.report.findings import findings, sentence
from ddsp_dereverb.report.tables import Quantity, Table, explained, printable

# Only so many files and channels get pictures and sound, which bounds a page's size and time.
ILLUSTRATED_FILES = 6
ILLUSTRATED_CHANNELS = 2
LISTED_FILES = 1000
MP3_RATE = 48_000
Remedies = Mapping[str, str] | None


@dataclass
class Section:
    """A heading and what follows it. All text is escaped when the page is written."""

    title: str
    blocks: list[tuple[str, Any]] = field(default_factory=list)

    def add(self, kind: str, content: Any) -> None:
        """`kind` is "table", "text", "heading", "note" or "warning". Empty text is left out."""
        if content:
            self.blocks.append((kind, content))

    def warn(self, messages: Iterable[str | None], remedies: Remedies = None) -> None:
        for message in filter(None, messages):
            self.add("warning", sentence(Message.of(message).worded(remedies)))

    def figure(self, figure: Figure, description: str) -> None:
        source = excerpts.data_url("image/webp", plots.encode(figure, "webp"))
        self.add("figure", (source, description))

    def sounds(self, paths: Mapping[str, Path | Entry], **how: Any) -> None:
        """Players and spectrograms of `read_excerpts`. All browsers play MP3, and it is small."""
        clips, rate, caption = excerpts.read_excerpts(paths, **how)
        players = {}
        for label, clip in clips.items():
            sound = resample(clip, rate, MP3_RATE)
            mp3 = excerpts.encoded(sound, MP3_RATE, "MP3", compression_level=0.1)
            players[label] = excerpts.data_url("audio/mpeg", mp3)
        self.add("text", caption)
        self.add("players", players)
        self.figure(plots.spectrograms(clips, rate), f"Spectrograms: {', '.join(paths)}")

    def fitted_room(self, room: ParametricRoom, rate: int) -> None:
        self.figure(plots.room_figure(room, rate), "The fitted curves")
        self.figure(plots.responses({"": short_response(room, rate)[0]}, rate), "Its response")


def write_page(path: PathLike, title: str, sections: Iterable[Section], overwrite: bool) -> None:
    source = Path(__file__).with_name("document.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = template.render(title=title, sections=sections, version=version("ddsp-dereverb"))
    with atomic_path(path, overwrite) as temporary:
        temporary.write_text(printable(page), encoding="utf-8")


def before_after_picture(
    path: PathLike, before: Tensor, after: Tensor, rate: int, overwrite: bool = False
) -> None:
    """Write a PNG of two spectrograms on one scale, from the first channel of each signal."""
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

    def worded(lines: Sequence[str]) -> list[Message]:
        return [Message.of(line).worded(remedies) for line in lines]

    known = {result.entry or result.file: result for result in results}
    check_output(path, [file_of(file) for pair in pairs for file in pair], overwrite)
    for source, _ in pairs:
        note_input(file_of(source))
    sections = []
    if failed := [describe(result.error, result.file) for result in results if result.error]:
        lines = [("warning", each) for each in worded(failed[:LISTED_FILES])]
        sections.append(Section(f"{len(failed)} could not be cleaned", lines))
    for source, result in pairs[:ILLUSTRATED_FILES]:
        sections.append(section := Section(str(source)))
        run = known.get(source) or FileResult(file_of(source), "done", [result])
        found = findings(replace(run, notes=worded(run.notes)), model.room, track)
        section.add("text", " ".join(found))
        section.warn(run.warnings, remedies)
        section.add("note", f"Written to {result}")
        its_track, others = excerpts.track_of(result, track), [*run.music, *run.sounds]
        start = excerpts.busiest_start(result, excerpts.EXCERPT, its_track, others)
        section.sounds({"Before": source, "After": result}, track=track, near=start)
    if rest := pairs[ILLUSTRATED_FILES:]:
        remarks = {file: "; ".join(worded(run.notes + run.warnings)) for file, run in known.items()}
        rows = [[str(a), str(b), remarks.get(a, "")] for a, b in rest[:LISTED_FILES]]
        notes = [f"Only the first {LISTED_FILES} are listed."] * (len(rest) > LISTED_FILES)
        table = Table(["Input", "Output", "Remarks"], rows, notes)
        sections.append(Section(f"{len(rest)} more without pictures", [("table", table)]))
    write_page(path, "Dereverberation", [*sections, *room_sections(model)], overwrite)


def calibration_report(path: PathLike, room: Room, name: str, overwrite: bool = False) -> None:
    """Write a page on a measured room, and on what the default filter does to its response."""
    check_output(path, overwrite=overwrite)
    write_page(path, f"Calibration of {name}", room_sections(Dereverb(room)), overwrite)


def analysis_report(
    path: PathLike, analyses: Sequence[Analysis], overwrite: bool, remedies: Remedies = None
) -> None:
    sections = [Section(analysis.name) for analysis in analyses]
    for index, (section, analysis) in enumerate(zip(sections, analyses, strict=True)):
        section.warn(analysis.notes, remedies)
        if analysis.has_decay:
            add_analysis(section, analysis, index < ILLUSTRATED_FILES, with_response=True)
    write_page(path, "Room analysis", sections, overwrite)


def score_report(
    path: PathLike, cards: Sequence[scoring.Scorecard], model: Dereverb | None, overwrite: bool
) -> None:
    sections = [Section(str(card.file)) for card in cards]
    for index, (section, card) in enumerate(zip(sections, cards, strict=True)):
        if index < ILLUSTRATED_FILES and card.original:
            section.sounds({"Before": card.original, "After": card.file}, align=True)
        elif index < ILLUSTRATED_FILES:
            section.sounds({"Recording": card.file})
        section.add("table", card.table())
    write_page(path, "Scores", [*sections, *room_sections(model)], overwrite)


def estimate_table(found: Estimate) -> Table:
    digits = {"bands_hz": 0, "t60": 2, "c50": 1, "noise_floor": 0}
    columns = (map(Quantity("", digits=digits[key]).show, found.figures[key]) for key in digits)
    summary = (
        "DRR {drr:z.1f} dB. STI {sti:.2f}, and {sti_in_noise:.2f} with the noise. "
        "Speech at {speech_level:.0f} dBFS, and noise at {noise_level:.0f}."
    ).format(**found.figures)
    headers = ["Band (Hz)", "T60 (s)", "C50 (dB)", "Noise (dBFS)"]
    return Table(headers, list(map(list, zip(*columns, strict=True))), [summary])


def estimate_report(path: Path, estimates: Sequence[Estimate], overwrite: bool) -> None:
    sections = []
    for index, found in enumerate(estimates[:LISTED_FILES]):
        sections.append(section := Section(found.name))
        section.warn([found.reason, *found.notes])
        if found.room is not None:
            section.add("table", estimate_table(found))
        if found.room is not None and index < ILLUSTRATED_FILES:
            section.fitted_room(found.room, found.rate)
    write_page(path, "Rooms, as estimated from speech", sections, overwrite)


def match_report(
    path: Path,
    like: Path,
    scene: Scene,
    results: Sequence[FileResult],
    track: int | None,
    overwrite: bool,
) -> None:
    sections = [Section(f"The room of {like}")]
    if scene.response is not None:
        sections[0].figure(plots.responses({"": scene.response[0]}, scene.rate), "The response")
    elif scene.room is not None:
        sections[0].fitted_room(scene.room, scene.rate)
    for index, result in enumerate(results[:LISTED_FILES]):
        sections.append(section := Section(str(source := result.entry or result.file)))
        section.warn([describe(result.error)] if result.error else result.warnings)
        if result.outputs:
            section.add("note", f"Written to {result.outputs[0]}")
        if result.outputs and index < ILLUSTRATED_FILES:
            section.sounds({"Line": source, "Matched": result.outputs[0]}, track=track)
    write_page(path, "Lines matched to a scene", sections, overwrite)


@torch.no_grad()
def room_sections(model: Dereverb | None) -> list[Section]:
    """What the model's filter does to its room, and that room's parameters."""
    if model is None or (room := model.room) is None:
        return []
    verdict, parameters = judge(room), Section("Room parameters")
    parameters.warn([] if model.uses_room else verdict.causes)
    add_analysis(parameters, Analysis.of("", *of_room(room)), illustrated=True, with_response=False)
    if not model.uses_room:
        parameters.add("warning", f"The {model.method} method does not use this room's profile.")
        return [parameters]
    section = Section("The room's response, before and after the filter")
    words = " ".join(map(sentence, [verdict.words, *verdict.causes]))
    section.add("warning" if verdict.causes else "note", words)
    linear = scoring.fixed_filter(model)
    curves = {"Before": room.response[0], "After": scoring.filtered_response(room, linear)[0]}
    section.figure(plots.responses(curves, room.rate), "The response before and after")
    section.add("table", scoring.score_table(*scoring.score_room(model, 0)))
    transform = linear.decay_matrix.transform
    step, hz = transform.seconds_per_frame(room.rate), transform.frequencies(room.rate, room.ratio)
    seconds = torch.arange(0, room.response.shape[-1] / room.rate, step).to(room.ratio)
    matrix = linear.decay_matrix.matrix(room.ratio, len(seconds), room.rate)
    section.figure(plots.decay_matrix(matrix[0], hz, seconds), "The decay matrix")
    section.add("text", "The decay matrix weights each part of the response before it is inverted.")
    return [section, parameters]


def add_analysis(section: Section, found: Analysis, illustrated: bool, with_response: bool) -> None:
    section.add("text", found.details)
    for channel in found.channels:
        section.add("heading", f"Channel {channel + 1}" * (len(found.channels) > 1))
        section.add("table", found.table(channel))
        if not illustrated or channel >= ILLUSTRATED_CHANNELS:
            continue
        trends = plots.over_frequency(found, channel, ("t30", "t20", "edt"), ("c50", "c80"))
        section.figure(trends, "Decay times and clarity over frequency")
        if with_response:
            response = plots.responses({"Response": found.response[channel]}, found.rate)
            section.figure(response, "The response over time and frequency")
            section.figure(plots.waterfall(found, channel), "The spectrum as it dies away")
        decays = plots.decay_curves(found, channel, found.bands)
        section.figure(decays, "Decay curves with their fits and noise floors")
    for key in found.shown if illustrated else ():
        section.add("note", explained(key))
