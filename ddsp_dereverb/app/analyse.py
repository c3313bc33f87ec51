"""The tab that gives ISO 3382 parameters, or learns a room from speech."""

import math
import secrets
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar
from warnings import catch_warnings

import torch
from matplotlib.figure import Figure

from ddsp_dereverb.app.store import Json, read_record, write_record
from ddsp_dereverb.app.tabs import Downloads, Tab, Workspace
from ddsp_dereverb.errors import AudioWarning, FileError, InputError, Message, bad_setting
from ddsp_dereverb.estimation.figures import estimate_file
from ddsp_dereverb.from_files import is_profile, read_response_file
from ddsp_dereverb.io.audio import audio_info
from ddsp_dereverb.io.measurements import stored_kind
from ddsp_dereverb.report import plots
from ddsp_dereverb.report.analysis import Analysis, load_measured
from ddsp_dereverb.report.excerpts import data_url, encoded, used_channels
from ddsp_dereverb.report.findings import about_the_ring
from ddsp_dereverb.report.pages import estimate_table
from ddsp_dereverb.report.tables import PARAMETERS, Table, explained, to_csv

SOURCES = {
    "response": "A response, a clap or a .room",
    "speech": "Ordinary speech",
    "own": "This app's sweep, recorded",
    "sweep": "A sweep, with its played file",
    "inverse": "A sweep, with its inverse filter",
    "range": "A sweep of known range",
}
WITH_COMPANION = "sweep", "inverse"
HALF_WIDTH = 5.2, 2.9  # inches, for the two plots that stand side by side
DISTINCT_DB = 2
ESTIMATED = "these figures are estimated from its speech. A sweep is more exact."
FILES = ("file", "companion")
VIEW = {"channel": None, "key": "t30", "band": "broadband"}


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
        shown: Json = {"tables": [table._asdict() for table in self.tables]}
        if found := self.analysis:
            shown |= {"keys": found.shown, "first": used_channels(found.response)[0]}
        return {"lines": self.lines, "exports": [*self.exports], "stamp": self.stamp, **shown}

    def picture(self, *which: Any) -> str:
        if self.analysis and which not in self.pictures:
            self.pictures[which] = plots.encode(figure_of(self.analysis, *which))
        return data_url("image/png", self.pictures[which])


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

    def sweep_range(self) -> tuple[float, float, float]:
        start, end, duration = self.start or 0, self.end or 0, self.duration or 0
        if not (0 < start < end and 0.1 <= duration <= 300):
            remedy = "give a start below the end, and 0.1 to 300 s."
            raise bad_setting("that range is no sweep", remedy)
        return start, end, duration

    def answer(self, own_sweep: Path) -> Answer:
        if self.file is None:
            raise InputError("no_upload", "There is no file yet", "drop one in first.")
        if self.source == "speech":
            return from_speech(self.file)
        if self.source in WITH_COMPANION and self.companion is None:
            remedy = "drop in the sweep or inverse filter."
            raise InputError("no_upload", "its second file is missing", remedy)
        loaded = load_measured(
            self.file,
            sweep={"sweep": self.companion, "own": own_sweep}.get(self.source),
            inverse=self.companion if self.source == "inverse" else None,
            sweep_range=self.sweep_range() if self.source == "range" else None,
        )
        if not loaded.has_decay:
            raise FileError(self.file, loaded.notes[0])
        names = ("bands", "smoothing", "hilbert", "time_reversed", "edt_start_db")
        settings = {name: getattr(self, name) for name in names}
        if self.smoothing == "median":
            settings["median_window"] = (self.window_ms or 0) / 1000
        analysis = Analysis(self.file.name, loaded, **settings)
        csv = to_csv([row | self.as_columns() for row in analysis.titled_rows()])
        short = in_short(analysis.t60, analysis.values(analysis.loudest, None)["c50"])
        if len(analysis.channels) > 1:
            short += f" That is in channel {analysis.loudest + 1}, the loudest."
        lines = [("answer", short), ("note", f"{analysis.name}: {analysis.details}")]
        exports = {f"{self.file.stem}.csv": csv.encode("utf-8-sig")}
        return Answer(lines, list(map(analysis.table, analysis.channels)), exports, analysis)

    def as_columns(self) -> dict[str, Any]:
        """The settings that bear on an analysis, for its CSV."""
        columns: dict[str, Any] = {"The file is": SOURCES[self.source]}
        if self.source in WITH_COMPANION and self.companion:
            columns["Second file"] = self.companion.name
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
    return f"The room {about_the_ring(t60, f'{hedge}{t60:.2f}')}" + clarity * math.isfinite(c50)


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
    wave = encoded(found.response(), found.rate, "WAV", subtype="PCM_24")
    pictures = {("octaves", 0, None): plots.encode(plots.room_figure(found.room, found.rate))}
    return Answer(lines, [table], {f"{path.stem}.response.wav": wave}, pictures=pictures)


def figure_of(analysis: Analysis, kind: str, channel: int, choice: str | int) -> Figure:
    """`choice` is a parameter for the trend, and a row of the table for the decay."""
    if kind == "waterfall":
        return plots.waterfall(analysis, channel)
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


class Analysing(Tab):
    """Holds the form and its answer. Once one has been asked for, it follows every change."""

    name, changes, questions = "analyse", ("set_field", "analyse", "clear", "set_view"), ("plot",)
    settings: ClassVar = {"sources": SOURCES, "meanings": {x: explained(x) for x in PARAMETERS}}

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.answer: Future[Answer] = Future()
        self.view, question, in_full = VIEW, Question(), False
        with self.store.salvaging("The Analyse tab could not be read back, so it was cleared."):
            form = read_record(self.record, Json)
            form |= {name: form[name] and self.kept_files()[form[name]] for name in FILES}
            in_full, question = form.pop("in_full"), Question(**form)
        self._ask(question, in_full)

    def _ask(self, question: Question, in_full: bool) -> None:
        form = asdict(question)
        ids = {name: form[name] and form[name].parents[1].name for name in FILES}
        write_record(self.record, form | ids | {"in_full": in_full})
        for id in self.kept_files().keys() - ids.values():
            self.store.delete(self.folder / id)
        self.answer.cancel()
        self.question, self.in_full = question, in_full
        self.answer = self.workspace.analyses.submit(self._answer, question, in_full)

    def _answer(self, question: Question, in_full: bool) -> Answer:
        file = question.file
        try:
            with catch_warnings(record=True, action="always", category=AudioWarning) as caught:
                if in_full:
                    answer = question.answer(self.workspace.sweep)
                else:
                    answer = Answer([("note", file_details(file))] if file else [])
        except Exception as error:
            return Answer([("error", self.workspace.explain(error, file.name if file else ""))])
        cautions = (Message.of(each.message) for each in caught if each.category is AudioWarning)
        lines = [*answer.lines, *(("warning", line) for line in dict.fromkeys(cautions))]
        answer.lines = [(kind, self.workspace.plainly(line)) for kind, line in lines]
        return answer

    def state(self) -> Json:
        form, answer = asdict(self.question), self.answer.result() if self.answer.done() else None
        return {
            "form": form | {name: form[name] and form[name].name for name in FILES},
            "view": self.view,
            "answer": answer and answer.record(),
        }

    def downloads(self) -> Downloads:
        exports = self.answer.result().exports if self.answer.done() else {}
        return {name: iter([data]) for name, data in exports.items()}

    def receive(self, upload: Path, id: str, field: str) -> Json:
        with self.lock:
            if field in FILES and not self.place_for(id).exists():
                path: Any = self.keep(upload, id, upload.name)
                # Another file may be of another kind, which the user has yet to say.
                self._ask(replace(self.question, **{field: path}), self.in_full and field != "file")
        return {}

    def set_field(self, name: str, value: Any) -> None:
        if name not in FILES:  # which come as uploads, and never as paths
            self._ask(replace(self.question, **{name: value}), self.in_full)

    def analyse(self) -> None:
        self._ask(self.question, True)

    def clear(self) -> None:
        self.view = VIEW
        self._ask(Question(), False)

    def set_view(self, **chosen: Any) -> None:
        self.view = self.view | chosen

    def plot(self, kind: str, channel: int, choice: str | int | None) -> Json:
        # The form may have changed since the page asked. It will then ask again.
        with suppress(CancelledError, LookupError):
            return {"address": self.answer.result().picture(kind, channel, choice)}
        return {}
