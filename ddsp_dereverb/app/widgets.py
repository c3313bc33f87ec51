"""What the tabs share: a folder for results, and a place for messages and errors."""

import html
import logging
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import gradio as gr
from matplotlib.figure import Figure

from ddsp_dereverb.dsp.sweeps import measurement_sweep
from ddsp_dereverb.errors import InputError, MissingExtraError
from ddsp_dereverb.io import AudioWarning, write_audio
from ddsp_dereverb.report.plots import encode
from ddsp_dereverb.report.tables import printable

Updates = dict[Any, Any]
SWEEP_RATE = 48_000


class Workspace:
    """The temporary folder that holds the sweep, uploads and results."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.sweep = self.new_folder() / "sweep.wav"
        write_audio(self.sweep, measurement_sweep(SWEEP_RATE), SWEEP_RATE, subtype="PCM_24")

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))

    def save(self, name: str, data: bytes) -> str:
        path = self.new_folder() / name
        path.write_bytes(data)
        return str(path)

    def picture(self, figure: Figure) -> str:
        return self.save("plot.png", encode(figure))

    def without_folders(self, text: str) -> str:
        """People know their files by name, and not by where the upload was put."""
        return re.sub(rf"\S*{re.escape(self.folder.name)}[/\\]\w+[/\\]", "", text)


def paragraphs(lines: Iterable[str], kind: str = "note") -> str:
    role = "alert" if kind == "error" else "status"
    return "".join(
        f'<p class="message {kind}" role="{role}">{html.escape(printable(line))}</p>'
        for line in lines
    )


def drop_zone(label: str, elem_id: str) -> gr.File:
    """Unlike Gradio's audio input, this hands over the file untouched, whatever its format."""
    return gr.File(label=label, elem_id=elem_id, height=150)


def picture(elem_id: str) -> gr.Image:
    return gr.Image(show_label=False, buttons=["download"], visible=False, elem_id=elem_id)


def shown(value: Any, **properties: Any) -> dict[str, Any]:
    return gr.update(value=value, visible=True, **properties)


class Panel:
    """Results under a line of messages. An action that fails hides them and says why."""

    def __init__(self, workspace: Workspace, messages: gr.HTML, results: Sequence[Any]) -> None:
        self.workspace, self.messages, self.results = workspace, messages, results

    def emptied(self) -> Updates:
        hidden = {
            result: None if isinstance(result, gr.State) else gr.update(visible=False)
            for result in self.results
        }
        return {**hidden, self.messages: ""}

    def on(
        self, triggers: Sequence[Any], action: Callable[..., Updates], inputs: Sequence[Any] = ()
    ) -> None:
        """Run `action`, which returns the results to show, whenever a trigger fires."""

        def run(*values: Any) -> Updates:
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", AudioWarning)
                    updates = self.emptied() | action(*values)
            except (InputError, MissingExtraError, OSError) as error:
                return self.failed(str(error))
            except Exception as error:
                logging.getLogger(__name__).exception("An action of the app failed")
                return self.failed(f"Unexpected {type(error).__name__}: {error}")
            cautions = [str(item.message) for item in caught if item.category is AudioWarning]
            lines = map(self.workspace.without_folders, dict.fromkeys(cautions))
            updates[self.messages] += paragraphs(lines, "warning")
            return updates

        gr.on(
            triggers,
            run,
            list(inputs),
            [self.messages, *self.results],
            show_progress_on=self.messages,
            trigger_mode="always_last",
            # Actions take turns, so a take waits for the room that is still being measured.
            concurrency_id="actions",
            concurrency_limit=1,
            api_visibility="private",
        )

    def empty_on(self, trigger: Any) -> None:
        self.on([trigger], lambda: {})

    def failed(self, problem: str) -> Updates:
        line = self.workspace.without_folders(problem)
        return self.emptied() | {self.messages: paragraphs([line], "error")}
