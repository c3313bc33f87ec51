"""Parts made of Gradio's own components, for programs that build a page of their own."""

from collections.abc import Mapping
from pathlib import Path

import gradio as gr

from ddsp_dereverb.app.measure import room_from
from ddsp_dereverb.app.widgets import (
    Panel,
    Updates,
    Workspace,
    drop_zone,
    paragraphs,
    picture,
    shown,
)
from ddsp_dereverb.batches import FileResult
from ddsp_dereverb.dereverb.verdict import judge
from ddsp_dereverb.from_files import blame
from ddsp_dereverb.report import excerpts, plots

PLAYED_SECONDS = 60


class Comparison:
    """A player for each version of a recording, their spectrograms, and the files to keep."""

    def __init__(self, workspace: Workspace, name: str, labels: list[str]) -> None:
        self.workspace = workspace
        self.messages = gr.HTML(elem_id=f"{name}-messages", min_height=60)
        with gr.Row():
            self.players = {
                label: gr.Audio(label=label, buttons=[], visible=False, elem_id=f"{name}-{index}")
                for index, label in enumerate(labels)
            }
        self.files = gr.File(label="Download", visible=False, elem_id=f"{name}-files")
        self.picture = picture(f"{name}-picture")
        results = [*self.players.values(), self.files, self.picture]
        self.panel = Panel(workspace, self.messages, results)

    def show(self, result: FileResult, summary: str) -> Updates:
        if result.error:
            with blame(result.file):
                raise result.error
        paths: Mapping[str, Path] = dict(
            zip(self.players, [result.file, *result.outputs], strict=True)
        )
        heard = excerpts.read_excerpts(paths, seconds=PLAYED_SECONDS)
        warnings = self.workspace.plainly(result.warnings)
        lines = [summary, *[f"{heard.caption} The download is complete."] * (not heard.whole)]
        return {
            **{
                self.players[label]: shown(
                    self.workspace.save(f"{label}.mp3", excerpts.as_mp3(clip, heard.rate))
                )
                for label, clip in heard.clips.items()
            },
            self.files: shown(list(map(str, result.outputs))),
            self.picture: shown(
                self.workspace.picture(plots.spectrograms(heard.clips, heard.rate))
            ),
            self.messages: paragraphs(lines) + paragraphs(warnings, "warning"),
        }


def room_step(workspace: Workspace) -> gr.State:
    """Measuring a room. The state holds the path of its profile, if there is one."""
    gr.Markdown(
        "### 1. Measure the room (optional)\n"
        "Play the sweep from where the talker is, and record it with the microphone in place. "
        "Keep recording for a few seconds after it ends."
    )
    gr.DownloadButton("Download the sweep", str(workspace.sweep))
    recording = drop_zone("Recording of the sweep, or a saved .room", "room-recording")
    messages = gr.HTML(elem_id="room-messages", min_height=24, padding=False)
    keep = gr.DownloadButton("Save this room for next time", visible=False)
    profile = gr.State()

    def calibrate(upload: str | None) -> Updates:
        if upload is None:
            return {}
        room, path = room_from(workspace, Path(upload))
        verdict = judge(room)
        causes = paragraphs(workspace.plainly(verdict.causes), "warning")
        if verdict.grade == "bad":
            return {messages: paragraphs([f"{verdict.words}."], "error") + causes}
        lines = paragraphs(["The room is ready, and will be used to clean takes."])
        return {
            profile: path,
            keep: shown(str(path)),
            messages: lines + causes,
        }

    Panel(workspace, messages, [keep, profile]).on([recording.change], calibrate, [recording])
    return profile
