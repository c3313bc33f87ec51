"""The pages of `estimate` and `match`."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure

from ddsp_dereverb.acoustics.decay import decibels
from ddsp_dereverb.batches.options import FileResult
from ddsp_dereverb.errors import describe
from ddsp_dereverb.estimation.figures import Estimate
from ddsp_dereverb.estimation.matching import Scene
from ddsp_dereverb.estimation.responses import short_response
from ddsp_dereverb.report import plots
from ddsp_dereverb.report.document import Section, write_page
from ddsp_dereverb.report.findings import sentence
from ddsp_dereverb.report.pages import ILLUSTRATED_FILES, LISTED_FILES, add_sounds
from ddsp_dereverb.report.tables import Table
from ddsp_dereverb.simulation.parametric import ParametricRoom


def estimate_table(found: Estimate) -> Table:
    figures = found.figures

    def cells(key: str, digits: int) -> list[str]:
        return [f"{x:z.{digits}f}" if math.isfinite(x) else "-" for x in figures[key]]

    columns = cells("bands_hz", 0), cells("t60", 2), cells("c50", 1), cells("noise_floor", 0)
    summary = (
        "DRR {drr:z.1f} dB. STI {sti:.2f}, and {sti_in_noise:.2f} with the noise. "
        "Speech at {speech_level:.0f} dBFS, and noise at {noise_level:.0f}."
    )
    headers = ["Band (Hz)", "T60 (s)", "C50 (dB)", "Noise (dBFS)"]
    return Table(headers, list(map(list, zip(*columns, strict=True))), [summary.format(**figures)])


@torch.no_grad()
def room_figure(room: ParametricRoom, rate: int) -> Figure:
    """The fitted curves, as far as this rate reaches."""
    hz = torch.logspace(math.log10(62.5), math.log10(min(rate / 2, 16_000)), 120)
    curves, figure = room.curves(hz), plots.new_figure(3.3)
    panels = times, gains, levels = figure.subplots(1, 3)
    times.plot(hz, curves.t60, plots.BLUE)
    times.set_ylim(0, 1.15 * float(curves.t60.max()))
    for name, colour in (("direct", plots.INK), ("early", plots.ORANGE), ("late", plots.BLUE)):
        gains.plot(hz, decibels(getattr(curves, name)), colour, label=name.capitalize())
    if room.speech_db:
        levels.plot(room.points_hz, room.speech_db, plots.GREEN, label="Speech")
        levels.set_ylim(float(decibels(curves.noise.min())) - 5, max(room.speech_db) + 5)
    levels.plot(hz, decibels(curves.noise), plots.GREY, label="Noise floor")
    titles = "T60 (s)", "Levels in the response (dB)", "Levels per octave (dBFS)"
    for axes, title in zip(panels, titles, strict=True):
        plots.octave_axis(axes, "x", 62.5, float(hz[-1]))
        plots.tidy(axes, title)
    for axes in (gains, levels):
        axes.legend(frameon=False, fontsize=9)
    return figure


def add_room(section: Section, room: ParametricRoom, rate: int) -> None:
    section.figure(room_figure(room, rate), "The fitted curves")
    section.figure(plots.responses({"": short_response(room, rate)[0]}, rate), "Its response")


def estimate_report(path: Path, estimates: Sequence[Estimate], overwrite: bool) -> None:
    sections = [Section(found.name) for found in estimates[:LISTED_FILES]]
    for index, (section, found) in enumerate(zip(sections, estimates, strict=False)):
        for message in filter(None, [found.reason, *found.notes]):
            section.text(sentence(message), "warning")
        if found.room is not None:
            section.table(estimate_table(found))
        if found.room is not None and index < ILLUSTRATED_FILES:
            add_room(section, found.room, found.rate)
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
        add_room(sections[0], scene.room, scene.rate)
    for index, result in enumerate(results[:LISTED_FILES]):
        sections.append(section := Section(str(source := result.entry or result.file)))
        for message in [describe(result.error)] if result.error else result.warnings:
            section.text(sentence(message), "warning")
        if result.outputs:
            section.text(f"Written to {result.outputs[0]}", "note")
        if result.outputs and index < ILLUSTRATED_FILES:
            add_sounds(section, {"Line": source, "Matched": result.outputs[0]}, track=track)
    write_page(path, "Lines matched to a scene", sections, overwrite)
