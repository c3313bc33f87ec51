"""The tabs that turn recordings into better ones."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import ClassVar

from ddsp_dereverb.app.listening import stretch
from ddsp_dereverb.app.measure import judge_room
from ddsp_dereverb.app.remedies import for_page
from ddsp_dereverb.app.runs import BackgroundRun, Work, under_own_names, write_archive
from ddsp_dereverb.app.scripted import Action, Json, scripted_part
from ddsp_dereverb.app.widgets import Workspace
from ddsp_dereverb.batches import FileResult, dereverb_files, separate_files
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.from_files import build_dereverb, build_separator
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
from ddsp_dereverb.io.saved.rooms import load_room
from ddsp_dereverb.report.findings import findings, sentence


class Bench:
    """What a tab's script asks for. A subclass says what is done to the files."""

    versions: tuple[str, ...]
    label, equally_loud = "", False
    words: ClassVar[dict[str, str]]

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.runs: dict[str, tuple[BackgroundRun, Json]] = {}
        self.entries: dict[Path, Json] = {}

    def work_for(self, request: Json) -> Work:
        raise NotImplementedError

    def summary(self, result: FileResult, request: Json) -> list[str]:
        raise NotImplementedError

    def draw(self) -> None:
        methods = [self.begin_run, self.watch_run, self.cancel_run, self.pack_files]
        methods += [self.describe_file, self.listen_to_file]
        actions: dict[str, Action] = {method.__name__: method for method in methods}
        actions["judge_room"] = partial(judge_room, self.workspace)
        settings = {"suffixes": [*sorted(AUDIO_SUFFIXES), ".room"], **self.words}
        scripted_part(self.workspace, "bench.html", "bench.js", actions, **settings)

    def run_of(self, request: Json) -> BackgroundRun:
        if request["run"] not in self.runs:
            cause = "The app has been restarted since"
            raise InputError(Message("gone", cause, "drop the files in again."))
        return self.runs[request["run"]][0]

    def result_of(self, request: Json) -> FileResult:
        run = self.run_of(request)
        return run.results[run.inputs[request["file"]]]

    def begin_run(self, request: Json) -> Json:
        uploads = [(self.workspace.own(each["path"]), each["name"]) for each in request["files"]]
        inputs = under_own_names(uploads, self.workspace.new_folder())
        run = BackgroundRun(self.work_for(request), inputs, self.workspace.new_folder(), self.label)
        self.runs[run.output.name] = run, request
        return {"run": run.output.name}

    def watch_run(self, request: Json) -> Json:
        run = self.run_of(request)
        ended = run.ended  # read first, so that no result can come after it
        return {
            "ended": ended,
            "cancelled": run.cancel.is_set(),
            "problem": run.error and self.workspace.explain(run.error),
            "waiting": run.waiting,
            "done": run.done,
            "total": run.total,
            "left": run.seconds_left,
            "files": [self.entry(path, run.results.get(path)) for path in run.inputs],
        }

    def entry(self, path: Path, result: FileResult | None) -> Json:
        if result is None:
            return {"name": path.name}
        # The page asks several times a second, and explaining an error may log it.
        if path not in self.entries:
            self.entries[path] = self.finished_entry(path, result)
        return self.entries[path]

    def finished_entry(self, path: Path, result: FileResult) -> Json:
        if result.error:
            problem = self.workspace.explain(result.error).removeprefix(f"{path.name}: ")
            return {"name": path.name, "problem": problem}
        warnings = (Message.of(line).about(path.name) for line in result.warnings)
        return {
            "name": path.name,
            "warnings": self.workspace.plainly(warnings),
            "downloads": [
                {"name": output.name, "address": self.workspace.address(output), "label": label}
                for label, output in zip(self.versions[1:], result.outputs, strict=True)
            ],
        }

    def cancel_run(self, request: Json) -> Json:
        self.run_of(request).stop()
        return {}

    def pack_files(self, request: Json) -> Json:
        path = self.workspace.new_folder() / f"{self.words['done'].lower()}.zip"
        results = map(self.result_of, request["results"])
        write_archive(path, [output for result in results for output in result.outputs])
        return {"name": path.name, "address": self.workspace.address(path)}

    def describe_file(self, request: Json) -> Json:
        result = self.result_of(request)
        lines = self.summary(result, self.runs[request["run"]][1])
        return {"lines": list(map(sentence, self.workspace.plainly(lines)))}

    def listen_to_file(self, request: Json) -> Json:
        result = self.result_of(request)
        paths = dict(zip(self.versions, [result.file, *result.outputs], strict=True))
        return stretch(self.workspace, paths, request.get("start"), self.equally_loud)


class Cleaning(Bench):
    versions, label, equally_loud = ("Before", "After"), ".clean", True
    words: ClassVar = {
        "verb": "Clean",
        "doing": "Cleaning",
        "done": "Cleaned",
        "hint": "Audio or video, one file or many. Cleaning starts at once.",
        "caption": "Both are played equally loud. Switch while it plays.",
    }

    def room_path(self, request: Json) -> Path | None:
        return self.workspace.own(request["room"]) if request.get("room") else None

    def work_for(self, request: Json) -> Work:
        noise, reverb = request.get("noise_reduction"), request.get("reverb_reduction")
        room = self.room_path(request)
        model = build_dereverb(room, noise_reduction=noise, reverb_reduction=reverb)
        return lambda inputs, output, options: dereverb_files(inputs, output, model, options)

    def summary(self, result: FileResult, request: Json) -> list[str]:
        if result.status != "done":
            return ["This take was left as it was."]
        path = self.room_path(request)
        notes = list(map(for_page, result.notes))
        return findings(replace(result, notes=notes), load_room(path) if path else None)


class Separating(Bench):
    versions = ("Original", "Dialogue", "Background")
    words: ClassVar = {
        "verb": "Separate",
        "doing": "Separating",
        "done": "Separated",
        "hint": "Each is split into its speech, and the music and effects behind it.",
        "caption": "Switch while it plays.",
    }

    def work_for(self, request: Json) -> Work:
        model = build_separator(None)
        return lambda inputs, output, options: separate_files(inputs, output, model, options)

    def summary(self, result: FileResult, request: Json) -> list[str]:
        return ["The dialogue and the background add up to the original."]


def clean_tab(workspace: Workspace) -> None:
    Cleaning(workspace).draw()


def separate_tab(workspace: Workspace) -> None:
    Separating(workspace).draw()
