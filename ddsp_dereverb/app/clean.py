"""The tabs that turn recordings into better ones."""

from functools import partial
from pathlib import Path
from typing import ClassVar

from ddsp_dereverb.app.jobs import Job, Run, under_own_names, write_archive
from ddsp_dereverb.app.listening import stretch
from ddsp_dereverb.app.measure import judge_room
from ddsp_dereverb.app.scripted import Action, Message, scripted_part
from ddsp_dereverb.app.widgets import Workspace
from ddsp_dereverb.batches import FileResult, dereverb_files, separate_files
from ddsp_dereverb.errors import InputError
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
        self.jobs: dict[str, tuple[Job, Message]] = {}
        self.entries: dict[Path, Message] = {}

    def runner(self, request: Message) -> Run:
        raise NotImplementedError

    def summary(self, result: FileResult, request: Message) -> list[str]:
        raise NotImplementedError

    def draw(self) -> None:
        methods = [self.begin_job, self.watch_job, self.cancel_job, self.pack_files]
        methods += [self.describe_file, self.listen_to_file]
        actions: dict[str, Action] = {method.__name__: method for method in methods}
        actions["judge_room"] = partial(judge_room, self.workspace)
        scripts = ["player.js", "files.js", "bench.js"]
        settings = {"suffixes": [*sorted(AUDIO_SUFFIXES), ".room"], **self.words}
        scripted_part(self.workspace, "bench.html", scripts, actions, **settings)

    def job_of(self, request: Message) -> Job:
        if request["job"] not in self.jobs:
            raise InputError("The app has been restarted since; drop the files in again.")
        return self.jobs[request["job"]][0]

    def result_of(self, request: Message) -> FileResult:
        job = self.job_of(request)
        return job.results[job.inputs[request["file"]]]

    def begin_job(self, request: Message) -> Message:
        uploads = [(self.workspace.own(each["path"]), each["name"]) for each in request["files"]]
        inputs = under_own_names(uploads, self.workspace.new_folder())
        job = Job(self.runner(request), inputs, self.workspace.new_folder(), self.label)
        self.jobs[job.output.name] = job, request
        return {"job": job.output.name}

    def watch_job(self, request: Message) -> Message:
        job = self.job_of(request)
        ended = job.ended  # read first, so that no result can come after it
        return {
            "ended": ended,
            "cancelled": job.cancel.is_set(),
            "problem": job.error and self.workspace.explain(job.error),
            "waiting": job.waiting,
            "done": job.done,
            "total": job.total,
            "left": job.seconds_left,
            "files": [self.entry(path, job.results.get(path)) for path in job.inputs],
        }

    def entry(self, path: Path, result: FileResult | None) -> Message:
        if result is None:
            return {"name": path.name}
        # The page asks several times a second, and explaining an error may log it.
        if path not in self.entries:
            self.entries[path] = self.finished_entry(path, result)
        return self.entries[path]

    def finished_entry(self, path: Path, result: FileResult) -> Message:
        if result.error:
            line = self.workspace.explain(result.error).removeprefix(f"{path.name}: ")
            return {
                "name": path.name,
                "problem": self.workspace.plainly([f"{path.name}: {line}"])[0],
            }
        return {
            "name": path.name,
            "warnings": self.workspace.plainly(f"{path.name}: {line}" for line in result.warnings),
            "downloads": [
                {"name": output.name, "address": self.workspace.address(output), "label": label}
                for label, output in zip(self.versions[1:], result.outputs, strict=True)
            ],
        }

    def cancel_job(self, request: Message) -> Message:
        self.job_of(request).stop()
        return {}

    def pack_files(self, request: Message) -> Message:
        path = self.workspace.new_folder() / f"{self.words['done'].lower()}.zip"
        results = map(self.result_of, request["results"])
        write_archive(path, [output for result in results for output in result.outputs])
        return {"name": path.name, "address": self.workspace.address(path)}

    def describe_file(self, request: Message) -> Message:
        result = self.result_of(request)
        lines = self.summary(result, self.jobs[request["job"]][1])
        return {"lines": list(map(sentence, self.workspace.plainly(lines)))}

    def listen_to_file(self, request: Message) -> Message:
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

    def room_path(self, request: Message) -> Path | None:
        return self.workspace.own(request["room"]) if request.get("room") else None

    def runner(self, request: Message) -> Run:
        noise, reverb = request.get("noise_reduction"), request.get("reverb_reduction")
        room = self.room_path(request)
        model = build_dereverb(room, noise_reduction=noise, reverb_reduction=reverb)
        return lambda inputs, output, options: dereverb_files(inputs, output, model, options)

    def summary(self, result: FileResult, request: Message) -> list[str]:
        if result.status != "done":
            return ["This take was left as it was."]
        path = self.room_path(request)
        return findings(result, load_room(path) if path else None)


class Separating(Bench):
    versions = ("Original", "Dialogue", "Background")
    words: ClassVar = {
        "verb": "Separate",
        "doing": "Separating",
        "done": "Separated",
        "hint": "Each is split into its speech, and the music and effects behind it.",
        "caption": "Switch while it plays.",
    }

    def runner(self, request: Message) -> Run:
        model = build_separator(None)
        return lambda inputs, output, options: separate_files(inputs, output, model, options)

    def summary(self, result: FileResult, request: Message) -> list[str]:
        return ["The dialogue and the background add up to the original."]


def clean_tab(workspace: Workspace) -> None:
    Cleaning(workspace).draw()


def separate_tab(workspace: Workspace) -> None:
    Separating(workspace).draw()
