"""Impulse responses that Room EQ Wizard exported as text."""

import io
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.text import as_text, open_text

LARGEST_BYTES, MOST_LINES = 2**28, 2**24
REW_REMEDY = "in REW, choose File, Export, Export impulse response as text, and keep the headers"
NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
# What a spreadsheet or an editor leaves around a line.
PADDING = " \t\"';,\xa0\x1a\ufeff\u200b"
DOUBTS = {
    "ir is the min phase": "is the minimum phase version, whose decay is not the room's",
    "ir window has been applied": "was windowed by REW, which can cut its decay short",
}
NO_RATE = Message(
    "no_rate",
    "is plain text or bare columns of numbers, with no 'Sample interval' line to give a rate",
    f"save it as WAV, or {REW_REMEDY}",
)


def is_numbers(opening: bytes) -> bool:
    """Whether a file is text that goes on in rows of numbers."""
    rows = as_text(io.BytesIO(opening), "replace").read().splitlines()[-4:-1]
    return any(rows) and not re.search(r"[^-+−.,;eE\d\s\"]", "".join(rows))


def is_rew_text(opening: bytes) -> bool:
    text = as_text(io.BytesIO(opening), "replace").read()
    return bool(re.search(r"(saved|measured)\sby\sREW", text, re.IGNORECASE))


def number(text: str) -> float | None:
    """REW writes no thousands marks here, so a comma is a decimal one."""
    text = text.strip(PADDING).replace("−", "-")
    return float(text.replace(",", ".")) if NUMBER.fullmatch(text) else None


def _lines(path: Path) -> Iterable[str]:
    if path.stat().st_size <= LARGEST_BYTES:
        # Only digits and English labels matter, so any one-byte code page will do.
        with open_text(path, "replace") as file:
            text = file.read()
        if text.count("\n") <= MOST_LINES:
            return (line.removesuffix("\n") for line in io.StringIO(text))
    limits = f"{LARGEST_BYTES >> 20} MiB or {MOST_LINES} lines"
    cause = f"is too large for an impulse response, at over {limits}"
    raise FileError(path, Message("too_long", cause, "export a shorter one"))


def read_rew(path: PathLike) -> tuple[np.ndarray, float, list[Message]]:
    """The response as `(1, time)`, its rate, and what its header gives cause to doubt."""
    header: dict[str, float] = {}
    samples: list[float] = []
    comments = []
    for count, raw in enumerate(_lines(Path(path)), 1):
        line, _, label = raw.strip(PADDING).partition("//")
        value, label = number(line), " ".join(label.lower().split())
        if value is None and (not samples or not line or line[0] in "*#"):
            comments.append(" ".join(line.lower().split()))
        elif value is None and header:
            cause = f"line {count} is not one number: {raw[:30]!r}"
            raise FileError(path, Message("damaged", cause, REW_REMEDY))
        elif value is None:
            break
        elif label and not samples:
            header[label.partition("(")[0].strip(PADDING)] = value
        else:
            samples.append(value)
    if any("freq(hz)" in line.replace(" ", "") for line in comments):
        cause = "is a frequency response, not an impulse response"
        raise FileError(path, Message("wrong_kind", cause, REW_REMEDY))
    if not header.get("sample interval", 0) > 0:
        raise FileError(path, NO_RATE)
    if len(samples) != (length := header.get("response length", len(samples))) or not samples:
        cause = f"holds {len(samples)} samples where its header says {length:.0f}"
        raise FileError(path, Message("damaged", cause, REW_REMEDY))
    doubts = [
        Message("altered_response", doubt, "export it again without that option")
        for mark, doubt in DOUBTS.items()
        if any(mark in line for line in comments)
    ]
    return np.array([samples]), 1 / header["sample interval"], doubts
