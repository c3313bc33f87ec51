"""Parts of the page that are drawn by the files in `static`, and call Python functions."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import gradio as gr

from ddsp_dereverb.app.widgets import Workspace

STATIC = Path(__file__).with_name("static")
Message = dict[str, Any]
Action = Callable[[Message], Message]


def static(name: str) -> str:
    return (STATIC / name).read_text("utf-8")


def answering(workspace: Workspace, name: str, action: Action) -> Action:
    """Gradio would keep an error from the page, so it becomes the answer."""

    def answer(request: Message) -> Message:
        try:
            return action(request)
        except Exception as error:
            return {"error": workspace.explain(error)}

    answer.__name__ = name
    return answer


def scripted_part(
    workspace: Workspace,
    markup: str,
    scripts: Sequence[str],
    actions: Mapping[str, Action],
    **settings: Any,
) -> gr.HTML:
    """The scripts run in order, in one scope. They call each action by its name, through `ask`."""
    given = {"markup": f"<style>{static('parts.css')}</style>{static(markup)}", **settings}
    given["workspace"] = workspace.folder.name
    program = [f"const settings = {json.dumps(given)};", *map(static, ["common.js", *scripts])]
    return gr.HTML(
        "<div></div>",
        js_on_load="\n".join(program),
        apply_default_css=False,
        server_functions=[answering(workspace, *each) for each in actions.items()],
    )
