"""What the Analyse tab's form asks, and how that is answered."""

import math
import secrets
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from ddsp_dereverb.app.listening import as_wave, embedded
from ddsp_dereverb.app.remedies import for_page
from ddsp_dereverb.app.store import Json
from ddsp_dereverb.errors import FileError, InputError, Message
from ddsp_dereverb.estimation.figures import estimate_file
from ddsp_dereverb.from_files import is_profile, read_response_file
from ddsp_dereverb.io.audio import audio_info
from ddsp_dereverb.io.signatures import stored_kind
from ddsp_dereverb.report import plots
from ddsp_dereverb.report.analysis import Analysis
from ddsp_dereverb.report.findings import about_the_ring
from ddsp_dereverb.report.responses import load_measured
from ddsp_dereverb.report.rooms import estimate_table, room_figure
from ddsp_dereverb.report.tables import Table, to_csv
from ddsp_dereverb.report.waterfall import waterfall_of

SOURCES = {
    "response": "A response, a clap or a .room",
    "speech": "Ordinary speech",
    "own": "This app's sweep, recorded",
    "sweep": "A sweep, with its played file",
    "inverse": "A sweep, with its inverse filter",
    "range": "A sweep of known range",
}
HALF_WIDTH = 5.2, 2.9  # inches, for the two plots that stand side by side
DISTINCT_DB = 2
ESTIMATED = "these figures are estimated from its speech. A sweep is more exact."
NO_FILE = Message("no_upload", "There is no file yet", "drop one in first.")


@dataclass(eq=False)
class Answer:
    """`lines` have their kind. `exports` are files by their names."""

    lines: list[tuple[str, str]] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    exports: dict[str, bytes] = field(default_factory=dict)
    analysis: Analysis | None = None
    pictures: dict[tuple[Any, ...], bytes] = field(default_factory=dict)
    stamp: str = field(default_factory=secrets.token_hex)

    def record(self) -> Json:
        tables = [
            {**table._asdict(), "notes": list(map(for_page, table.notes))} for table in self.tables
        ]
        shown = {"tables": tables, "keys": self.analysis and self.analysis.shown}
        return {"lines": self.lines, "exports": [*self.exports], "stamp": self.stamp, **shown}

    def picture(self, *which: Any) -> str:
        if self.analysis and which not in self.pictures:
            self.pictures[which] = plots.encode(figure_of(self.analysis, *which))
        return embedded(self.pictures[which], "image/png")


@dataclass(frozen=True)
class Question:
    """`source` is a key of `SOURCES`. A number is None while its field is empty."""

    file: Path | None = None
    source: str = "response"
    companion: Path | None = None
    start: float | None = 20
    end: float | None = 20_000
    duration: float | None = 10
    bands: str = "octave"
    smoothing: str = "schroeder"
    window_ms: float | None = 20
    hilbert: bool = False
    time_reversed: bool = False
    edt_start_db: float = 0

    @property
    def second_file(self) -> Path | None:
        return self.companion if self.source in ("sweep", "inverse") else None

    def sweep_range(self) -> tuple[float, float, float]:
        start, end, duration = self.start or 0, self.end or 0, self.duration or 0
        if not (0 < start < end and 0.1 <= duration <= 300):
            remedy = "give a start below the end, and 0.1 to 300 s."
            raise InputError(Message("bad_setting", "that range is no sweep", remedy))
        return start, end, duration

    def described(self) -> Answer:
        return Answer([("note", file_details(self.file))] if self.file else [])

    def answer(self, own_sweep: Path) -> Answer:
        if self.file is None:
            raise InputError(NO_FILE)
        if self.source == "speech":
            return from_speech(self.file)
        if self.source in ("sweep", "inverse") and self.companion is None:
            remedy = "drop in the sweep or inverse filter."
            raise InputError(Message("no_upload", "its second file is missing", remedy))
        loaded = load_measured(
            self.file,
            sweep={"sweep": self.companion, "own": own_sweep}.get(self.source),
            inverse=self.companion if self.source == "inverse" else None,
            sweep_range=self.sweep_range() if self.source == "range" else None,
            strict=True,
        )
        names = ("bands", "smoothing", "hilbert", "time_reversed", "edt_start_db")
        settings = {name: getattr(self, name) for name in names}
        if self.smoothing == "median":
            settings["median_window"] = (self.window_ms or 0) / 1000
        analysis = Analysis.of(self.file.name, *loaded, **settings)
        csv = to_csv([row | self.as_columns() for row in analysis.titled_rows()])
        loudest = int(analysis.response.square().sum(-1).argmax())
        short = in_short(analysis.t60, analysis.value("c50", loudest, None))
        short += f" That is in channel {loudest + 1}, the loudest." * (len(analysis.channels) > 1)
        lines = [("answer", short), ("note", f"{analysis.name}: {analysis.details}")]
        exports = {f"{self.file.stem}.csv": csv.encode("utf-8-sig")}
        return Answer(lines, list(map(analysis.table, analysis.channels)), exports, analysis)

    def as_columns(self) -> dict[str, Any]:
        """The settings that bear on an analysis, for its CSV."""
        columns: dict[str, Any] = {"The file is": SOURCES[self.source]}
        if self.second_file:
            columns["Second file"] = self.second_file.name
        if self.source == "range":
            titles = ("Sweep start (Hz)", "Sweep end (Hz)", "Sweep length (s)")
            columns |= zip(titles, self.sweep_range(), strict=True)
        return columns | {
            "Bands": self.bands,
            "Smoothing": self.smoothing,
            "Median window (ms)": self.window_ms if self.smoothing == "median" else None,
            "Hilbert envelope": self.hilbert,
            "Time-reversed filters": self.time_reversed,
            "EDT start (dB)": self.edt_start_db,
        }


def in_short(t60: float, c50: float, hedge: str = "") -> str:
    """The answer for someone who reads no table."""
    if math.isnan(t60):
        return "How long the room rings cannot be told from this file. The notes below say why."
    words = "distinct" if c50 > DISTINCT_DB else "blurred"
    clarity = f" At the microphone, words are {words} (C50 is {c50:z.1f} dB)."
    return f"The room rings for {hedge}{about_the_ring(t60, 2)}." + clarity * math.isfinite(c50)


def from_speech(path: Path) -> Answer:
    found = estimate_file(path)
    if found.room is None:
        raise FileError(path, Message.of(found.reason))
    table, figures = estimate_table(found), found.figures
    middle = [figures["bands_hz"].index(hz) for hz in (500, 1000)]
    t60, c50 = (float(torch.tensor(figures[key])[middle].nanmean()) for key in ("t60", "c50"))
    lines = [("answer", in_short(t60, c50, "about "))]
    lines += [("note", f"{path.name}: {ESTIMATED}"), ("note", " ".join(table.notes))]
    lines += [("warning", note.about(path)) for note in found.notes]
    exports = {f"{path.stem}.response.wav": as_wave(found.response(), found.rate, "PCM_24")}
    curves = plots.encode(room_figure(found.room, found.rate))
    return Answer(lines, [table], exports, pictures={("octaves", 0, None): curves})


def figure_of(analysis: Analysis, kind: str, channel: int, choice: str | int) -> Figure:
    """`choice` is a parameter for the trend, and a row of the table for the decay."""
    if kind == "waterfall":
        return waterfall_of(analysis, channel)
    if kind == "envelope":
        return plots.responses({"Response": analysis.response[channel]}, analysis.rate)
    if kind == "trend":
        figure = plots.over_frequency(analysis, channel, [str(choice)])
    else:
        figure = plots.decay_curves(analysis, channel, [analysis.bands[int(choice)]])
    figure.set_size_inches(HALF_WIDTH)
    return figure


def file_details(path: Path) -> str:
    if is_profile(path):
        return f"{path.name}: a room profile"
    if stored_kind(path) or path.suffix.lower() in (".txt", ".sofa"):
        response, rate = read_response_file(path)
        return f"{path.name}: an impulse response, {rate} Hz, {response.shape[-1] / rate:.2f} s"
    info = audio_info(path)
    channels = f"{info.channels} channel{'s' * (info.channels > 1)}"
    stored = f"{info.format} {info.subtype}"
    return f"{path.name}: {stored}, {info.rate} Hz, {channels}, {info.seconds:.2f} s"
