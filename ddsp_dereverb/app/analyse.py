"""The tab that gives ISO 3382 parameters, or learns a room from speech."""

from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, ClassVar
from warnings import catch_warnings

from ddsp_dereverb.app.question import SOURCES, Answer, Question
from ddsp_dereverb.app.store import Json, read_record, write_record
from ddsp_dereverb.app.tabs import Downloads, Tab, Workspace
from ddsp_dereverb.errors import AudioWarning, Message
from ddsp_dereverb.report.quantities import PARAMETERS, explained

FILES = ("file", "companion")
VIEW = {"channel": 0, "key": "t30", "band": "broadband"}


class Analysing(Tab):
    """Holds the form and its answer. Once one has been asked for, it follows every change."""

    name, changes, questions = "analyse", ("set_field", "analyse", "clear", "set_view"), ("plot",)
    settings: ClassVar = {
        "sources": SOURCES,
        "meanings": {key: explained(key) for key in PARAMETERS},
    }

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.answer: Future[Answer] = Future()
        self.view, question, in_full = VIEW, Question(), False
        with self.store.salvaging("The Analyse tab could not be read back, so it was cleared."):
            form = read_record(self.record, Json)
            files = {path.parents[1].name: path for path in self.kept_files()}
            form |= {name: form[name] and files[form[name]] for name in FILES}
            in_full, question = form.pop("in_full"), Question(**form)
        self._ask(question, in_full)

    def _ask(self, question: Question, in_full: bool) -> None:
        form = asdict(question)
        ids = {name: form[name] and form[name].parents[1].name for name in FILES}
        write_record(self.record, form | ids | {"in_full": in_full})
        for path in {*self.kept_files()} - {question.file, question.companion}:
            self.store.delete(path.parents[1])
        self.answer.cancel()
        self.question, self.in_full = question, in_full
        self.answer = self.workspace.analyses.submit(self._answer, question, in_full)

    def _answer(self, question: Question, in_full: bool) -> Answer:
        try:
            with catch_warnings(record=True, action="always", category=AudioWarning) as caught:
                answer = question.answer(self.workspace.sweep) if in_full else question.described()
        except Exception as error:
            name = question.file.name if question.file else ""
            return Answer([("error", self.workspace.explain(error, name))])
        cautions = (Message.of(each.message) for each in caught if each.category is AudioWarning)
        lines = [*answer.lines, *(("warning", line) for line in dict.fromkeys(cautions))]
        answer.lines = [(kind, self.workspace.plainly([line])[0]) for kind, line in lines]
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
