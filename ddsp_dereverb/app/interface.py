"""The page: one tab for each job."""

from pathlib import Path

import gradio as gr

from ddsp_dereverb.app.analyse import analyse_tab
from ddsp_dereverb.app.clean import clean_tab, separate_tab
from ddsp_dereverb.app.measure import measure_tab
from ddsp_dereverb.app.widgets import Workspace

HEADING = (
    "<h1>ddsp-dereverb</h1>"
    "<p>Takes the room and the noise out of speech. Your files stay on this computer.</p>"
)
TABS = {
    "Clean": clean_tab,
    "Measure": measure_tab,
    "Separate": separate_tab,
    "Analyse": analyse_tab,
}


def build_interface(folder: Path) -> gr.Blocks:
    """Build and launch it under `gradio_settings(folder)`, so that `folder` is served."""
    workspace = Workspace(folder)
    with gr.Blocks(title="ddsp-dereverb", analytics_enabled=False, fill_width=True) as interface:
        gr.HTML(HEADING, elem_id="heading", apply_default_css=False)
        for name, fill in TABS.items():
            with gr.Tab(name, elem_id=f"{name.lower()}-tab", render_children=True):
                fill(workspace)
    return interface
