"""One HTML page that holds its own pictures and sound, and runs no script."""

import base64
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ddsp_dereverb.io.atomic import PathLike, atomic_path
from ddsp_dereverb.report.plots import encode
from ddsp_dereverb.report.tables import Table, printable


def data_url(media_type: str, data: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"


@dataclass
class Section:
    """A heading and what follows it. All text is escaped when the page is written."""

    title: str
    blocks: list[tuple[str, Any]] = field(default_factory=list)

    def text(self, text: str, kind: str = "text") -> None:
        """`kind` is "text", "heading", "note" or "warning"."""
        if text:
            self.blocks.append((kind, text))

    def table(self, table: Table) -> None:
        self.blocks.append(("table", table))

    def figure(self, figure: Figure, description: str) -> None:
        source = data_url("image/webp", encode(figure, "webp"))
        self.blocks.append(("figure", (source, description)))

    def players(self, sounds: dict[str, bytes]) -> None:
        sources = {label: data_url("audio/mpeg", mp3) for label, mp3 in sounds.items()}
        self.blocks.append(("players", sources))


def write_page(path: PathLike, title: str, sections: Iterable[Section], overwrite: bool) -> None:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("ddsp_dereverb.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("document.html").render(
        title=title, sections=sections, version=version("ddsp-dereverb")
    )
    with atomic_path(path, overwrite) as temporary:
        temporary.write_text(printable(page), encoding="utf-8")
