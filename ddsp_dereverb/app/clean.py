"""The tabs that turn a recording into a better one."""

from collections.abc import Mapping
from pathlib import Path

import gradio as gr

from ddsp_dereverb.app.widgets import (
    Panel,
    Updates,
    Workspace,
    drop_zone,
    paragraphs,
    picture,
    shown,
)
from ddsp_dereverb.batches import FileResult, dereverb_files, separate_files
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.from_files import blame, build_dereverb, build_separator, calibrate_file
from ddsp_dereverb.io.saved.rooms import load_room, save_room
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
            self.messages: paragraphs(lines) + paragraphs(result.warnings, "warning"),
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
        path = Path(upload)
        if path.suffix.lower() == ".room":
            room = load_room(path)
        else:
            room = calibrate_file(path, workspace.sweep)
            path = workspace.new_folder() / f"{path.stem}.room"
            save_room(room, path)
        lines = paragraphs(["The room is ready, and will be used to clean takes."])
        return {
            profile: path,
            keep: shown(str(path)),
            messages: lines + paragraphs(room.warnings, "warning"),
        }

    Panel(workspace, messages, [keep, profile]).on([recording.change], calibrate, [recording])
    return profile


def clean_tab(workspace: Workspace) -> None:
    with gr.Row():
        with gr.Column(scale=1):
            profile = room_step(workspace)
            gr.Markdown("### 2. Clean a take")
            take = drop_zone("Take", "take")
            amount = gr.Slider(0, 100, 100, step=5, label="Amount (%)")
            start = gr.Button("Clean", variant="primary")
        with gr.Column(scale=2):
            comparison = Comparison(workspace, "clean", ["Before", "After"])

    def clean(upload: str | None, room: Path | None, percent: float) -> Updates:
        if upload is None:
            raise InputError("There is no take yet; drop one in first.")
        model = build_dereverb(room, "auto", percent / 100)
        (result,) = dereverb_files(upload, workspace.new_folder(), model)
        # Under the take's own name, a download could be saved over the take.
        result.outputs = [
            path.rename(path.with_stem(f"{path.stem}.clean")) for path in result.outputs
        ]
        summary = f"Cleaned by the {result.method} method."
        return comparison.show(result, summary if result.status == "done" else "Left as it was.")

    comparison.panel.on([start.click], clean, [take, profile, amount])
    comparison.panel.empty_on(take.change)


def separate_tab(workspace: Workspace) -> None:
    with gr.Row():
        with gr.Column(scale=1):
            gr.Markdown("### Split speech from music and effects")
            mix = drop_zone("Recording", "mix")
            start = gr.Button("Separate", variant="primary")
        with gr.Column(scale=2):
            comparison = Comparison(workspace, "separate", ["Original", "Dialogue", "Background"])

    def separate(upload: str | None) -> Updates:
        if upload is None:
            raise InputError("There is no recording yet; drop one in first.")
        (result,) = separate_files(upload, workspace.new_folder(), build_separator(None))
        return comparison.show(result, "Dialogue and background add up to the original.")

    comparison.panel.on([start.click], separate, [mix])
    comparison.panel.empty_on(mix.change)
