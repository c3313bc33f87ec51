"""The report of each command."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ddsp_dereverb.batches.options import FileResult
from ddsp_dereverb.dereverb.verdict import judge
from ddsp_dereverb.errors import Message, describe
from ddsp_dereverb.io.atomic import PathLike, atomic_path, check_output, guarding_inputs, note_input
from ddsp_dereverb.io.manifests.entry import Entry, file_of
from ddsp_dereverb.report import excerpts, plots
from ddsp_dereverb.report.analysis import Analysis
from ddsp_dereverb.report.document import Section, write_page
from ddsp_dereverb.report.findings import findings, sentence
from ddsp_dereverb.report.quantities import explained
from ddsp_dereverb.report.scoring import (
    Scorecard,
    filtered_response,
    fixed_filter,
    score_room,
    score_table,
)
from ddsp_dereverb.report.tables import Table
from ddsp_dereverb.report.waterfall import waterfall_of

if TYPE_CHECKING:
    from ddsp_dereverb import Dereverb, Room

# Only so many files and channels get pictures and sound, which bounds a page's size and time.
ILLUSTRATED_FILES = 6
ILLUSTRATED_CHANNELS = 2
LISTED_FILES = 1000


def before_after_picture(
    path: PathLike, before: Tensor, after: Tensor, rate: int, overwrite: bool = False
) -> None:
    """Write a PNG of two spectrograms on one scale, from the first channel of each signal."""
    figure = plots.spectrograms({"Before": before, "After": after}, rate)
    with atomic_path(path, overwrite) as temporary:
        temporary.write_bytes(plots.encode(figure))


@guarding_inputs()
def dereverb_report(
    path: PathLike,
    pairs: Sequence[tuple[Path | Entry, Path]],
    model: "Dereverb",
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
    for source, result in pairs[:ILLUSTRATED_FILES]:
        section = Section(str(source))
        run = known.get(source) or FileResult(file_of(source), "done", [result])
        section.text(" ".join(findings(replace(run, notes=worded(run.notes)), model.room, track)))
        for warning in worded(run.warnings):
            section.text(sentence(warning), "warning")
        section.text(f"Written to {result}", "note")
        its_track, others = excerpts.track_of(result, track), [*run.music, *run.sounds]
        start = excerpts.busiest_start(result, excerpts.EXCERPT, its_track, others)
        add_sounds(section, {"Before": source, "After": result}, track=track, near=start)
        sections.append(section)
    if rest := pairs[ILLUSTRATED_FILES:]:
        section = Section(f"{len(rest)} more without pictures")
        remarks = {file: "; ".join(worded(run.notes + run.warnings)) for file, run in known.items()}
        rows = [[str(a), str(b), remarks.get(a, "")] for a, b in rest[:LISTED_FILES]]
        notes = [f"Only the first {LISTED_FILES} are listed."] * (len(rest) > LISTED_FILES)
        section.table(Table(["Input", "Output", "Remarks"], rows, notes))
        sections.append(section)
    if failed := [describe(result.error, result.file) for result in results if result.error]:
        sections.insert(0, Section(f"{len(failed)} could not be cleaned"))
        for each in worded(failed[:LISTED_FILES]):
            sections[0].text(each, "warning")
    write_page(path, "Dereverberation", [*sections, *room_sections(model)], overwrite)


def calibration_report(path: PathLike, room: "Room", name: str, overwrite: bool = False) -> None:
    """Write a page on a measured room, and on what the default filter does to its response."""
    from ddsp_dereverb import Dereverb

    check_output(path, overwrite=overwrite)
    write_page(path, f"Calibration of {name}", room_sections(Dereverb(room)), overwrite)


def analysis_report(
    path: PathLike,
    analyses: Sequence[Analysis],
    overwrite: bool,
    remedies: Mapping[str, str] | None = None,
) -> None:
    sections = [
        analysis_section(analysis, index < ILLUSTRATED_FILES, remedies=remedies)
        for index, analysis in enumerate(analyses)
    ]
    write_page(path, "Room analysis", sections, overwrite)


def score_report(
    path: PathLike, cards: Sequence[Scorecard], model: "Dereverb | None", overwrite: bool
) -> None:
    sections = [Section(str(card.file)) for card in cards]
    for index, (section, card) in enumerate(zip(sections, cards, strict=True)):
        if index < ILLUSTRATED_FILES and card.original:
            add_sounds(section, {"Before": card.original, "After": card.file}, align=True)
        elif index < ILLUSTRATED_FILES:
            add_sounds(section, {"Recording": card.file})
        section.table(card.table())
    write_page(path, "Scores", [*sections, *(room_sections(model) if model else [])], overwrite)


def add_sounds(
    section: Section,
    paths: Mapping[str, Path | Entry],
    align: bool = False,
    track: int | None = None,
    near: float | None = None,
) -> None:
    heard = excerpts.read_excerpts(paths, align, track=track, near=near)
    section.text(heard.caption)
    section.players(
        {label: excerpts.as_mp3(clip, heard.rate) for label, clip in heard.clips.items()}
    )
    section.figure(plots.spectrograms(heard.clips, heard.rate), f"Spectrograms: {', '.join(paths)}")


@torch.no_grad()
def room_sections(model: "Dereverb") -> list[Section]:
    """What the model's filter does to its room, and that room's parameters."""
    room = model.room
    if room is None:
        return []
    verdict = judge(room)
    limits = room.spill_db, (), verdict.causes
    analysis = Analysis.of("Room parameters", room.response, room.rate, *limits)
    if not model.uses_room:
        parameters = analysis_section(analysis, illustrated=True, with_response=False)
        parameters.text(f"The {model.method} method does not use this room's profile.", "warning")
        return [parameters]
    section = Section("The room's response, before and after the filter")
    section.text(
        " ".join(map(sentence, [verdict.words, *verdict.causes])),
        "warning" if verdict.causes else "note",
    )
    parameters = analysis_section(replace(analysis, notes=()), True, with_response=False)
    linear = fixed_filter(model)
    curves = {"Before": room.response[0], "After": filtered_response(room, linear)[0]}
    section.figure(plots.responses(curves, room.rate), "The response before and after")
    section.table(score_table(*score_room(model, 0)))
    fading = linear.decay_matrix
    step, hz = (
        fading.transform.seconds_per_frame(room.rate),
        fading.transform.frequencies(room.rate, room.ratio),
    )
    seconds = torch.arange(0, room.response.shape[-1] / room.rate, step).to(room.ratio)
    matrix = fading.matrix(room.ratio, len(seconds), room.rate)
    section.figure(plots.decay_matrix(matrix[0], hz, seconds), "The decay matrix")
    section.text("The decay matrix weights each part of the response before it is inverted.")
    return [section, parameters]


def analysis_section(
    analysis: Analysis,
    illustrated: bool,
    with_response: bool = True,
    remedies: Mapping[str, str] | None = None,
) -> Section:
    section = Section(analysis.name)
    for note in analysis.notes:
        section.text(sentence(Message.of(note).worded(remedies)), "warning")
    if not analysis.has_decay:
        return section
    section.text(analysis.details)
    for channel in analysis.channels:
        section.text(f"Channel {channel + 1}" * (len(analysis.channels) > 1), "heading")
        section.table(analysis.table(channel))
        if not illustrated or channel >= ILLUSTRATED_CHANNELS:
            continue
        trends = plots.over_frequency(analysis, channel, ("t30", "t20", "edt"), ("c50", "c80"))
        section.figure(trends, "Decay times and clarity over frequency")
        if with_response:
            response = plots.responses({"Response": analysis.response[channel]}, analysis.rate)
            section.figure(response, "The response over time and frequency")
            section.figure(waterfall_of(analysis, channel), "The spectrum as it dies away")
        decays = plots.decay_curves(analysis, channel, analysis.bands)
        section.figure(decays, "Decay curves with their fits and noise floors")
    for key in analysis.shown if illustrated else ():
        section.text(explained(key), "note")
    return section
