"""The page: one tab for each job."""

from pathlib import Path

import gradio as gr

from ddsp_dereverb.app.analyse import analyse_tab
from ddsp_dereverb.app.clean import clean_tab, separate_tab
from ddsp_dereverb.app.widgets import Workspace


def build_interface(folder: Path) -> gr.Blocks:
    workspace = Workspace(folder)
    with gr.Blocks(title="ddsp-dereverb", analytics_enabled=False, fill_width=True) as interface:
        gr.Markdown(
            "# ddsp-dereverb\n"
            "Take the room out of a recording, or measure that room. "
            "Your files stay on this computer."
        )
        with gr.Tab("Clean a take"):
            clean_tab(workspace)
        with gr.Tab("Separate dialogue"):
            separate_tab(workspace)
        with gr.Tab("Analyse a response"):
            analyse_tab(workspace)
    return interface
