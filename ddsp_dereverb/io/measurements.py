"""The files of other measuring tools, SOFA (AES69) and Room EQ Wizard's text, and how to know them.

SOFA is netCDF-4. netCDF is never given a user's path: it misreads names beyond ASCII on Windows,
and does not say why a write has failed.
"""

import io
import mmap
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ddsp_dereverb.acoustics.kinds import Kind
from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import PathLike, note_input
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
from ddsp_dereverb.io.text import as_text, open_text

SIGNATURE = b"\x89HDF\r\n\x1a\n"
MOST_SAMPLES = 2**26
SOFA_REMEDY = "export the impulse responses again, as SOFA or WAV"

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

IS_A_MANIFEST = Message(
    "is_manifest",
    "is not audio, but a manifest",
    "give it as `Manifest(path)`, or open it with `read_manifest`",
)
# A profile's header is JSON within JSON, after eight bytes of length.
_PROFILE_MARK = rb"\"kind\": \"room profile\""


def read_sofa(path: PathLike, index: int = 0) -> tuple[np.ndarray, float, int]:
    """Measurement `index` as `(receiver, time)`, its rate, and the number of measurements.

    Each emitter of a measurement counts as a measurement of its own.
    """
    import netCDF4  # slow to load, and seldom needed

    note_input(path)
    with Path(path).open("rb") as stored:
        try:
            content = mmap.mmap(stored.fileno(), 0, access=mmap.ACCESS_READ)
            with netCDF4.Dataset("sofa", memory=content) as file:
                return _measurement(path, file, index)
        except FileError:
            raise
        except (OSError, RuntimeError, KeyError, IndexError, TypeError, ValueError) as error:
            problem = Message("damaged", "is not a readable SOFA file", SOFA_REMEDY)
            raise FileError(path, problem) from error


def _measurement(path: PathLike, file: Any, index: int) -> tuple[np.ndarray, float, int]:
    if "Data.IR" not in file.variables:
        kind = getattr(file, "DataType", "unknown")
        cause = f"holds no impulse responses (its data type is {kind})"
        raise FileError(path, "wrong_kind", cause, SOFA_REMEDY)
    taps = file["Data.IR"]
    sizes = dict(zip(taps.dimensions, taps.shape, strict=True))
    emitters = sizes.get("E", 1)
    count = sizes["M"] * emitters
    if not 0 <= index < count:
        cause = f"has no measurement {index + 1}"
        raise FileError(path, "bad_setting", cause, f"choose one from 1 to {count}")
    if sizes["R"] * sizes["N"] > MOST_SAMPLES:
        raise FileError(path, "too_long", "holds responses that are too long", "trim them")
    place = dict(zip("ME", divmod(index, emitters), strict=True), I=0)

    def chosen(name: str) -> np.ndarray:
        variable = file[name]
        where = tuple(place.get(axis, slice(None)) for axis in variable.dimensions)
        return np.ma.filled(np.ma.asarray(variable[where], float), np.nan)

    rate, rows = float(chosen("Data.SamplingRate")), chosen("Data.IR")
    delays = chosen("Data.Delay") if "Data.Delay" in file.variables else np.zeros(1)
    delays = np.broadcast_to(np.nan_to_num(delays), len(rows))
    if np.ptp(delays) > min(rate, MOST_SAMPLES / len(rows)):
        raise FileError(path, "damaged", "delays its receivers by over a second", SOFA_REMEDY)
    shifts = np.round(delays - delays.min()).astype(int)
    pairs = zip(rows, shifts, strict=True)
    return np.stack([np.pad(row, (by, shifts.max() - by)) for row, by in pairs]), rate, count


def sofa_content(taps: np.ndarray, rate: int) -> bytes:
    """`(receiver, time)` as one GeneralFIR measurement. The positions are not known."""
    import netCDF4

    _fill(in_memory := netCDF4.Dataset("sofa", "w", memory=taps.nbytes), taps, rate)
    content = bytes(in_memory.close())
    # By way of a scratch file if possible: libmysofa cannot read what was made in memory.
    with suppress(OSError, RuntimeError, UnicodeError), TemporaryDirectory() as folder:
        scratch = Path(folder, "sofa")
        scratch.write_bytes(content)  # netCDF does not recover from a lack of room
        with netCDF4.Dataset(scratch, "w") as file:
            _fill(file, taps, rate)
        content = scratch.read_bytes()
    return content


def _fill(file: Any, taps: np.ndarray, rate: int) -> None:
    now, ours = datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S"), version("ddsp-dereverb")
    attributes = {
        "Conventions": "SOFA",
        "Version": "2.1",
        "SOFAConventions": "GeneralFIR",
        "SOFAConventionsVersion": "1.0",
        "APIName": "ddsp-dereverb",
        "APIVersion": ours,
        "AuthorContact": "",
        "Comment": "The positions were not measured, and are all zero.",
        "DataType": "FIR",
        "License": "No license provided, ask the author for permission",
        "Organization": "",
        "RoomType": "reverberant",
        "RoomDescription": "",
        "DateCreated": now,
        "DateModified": now,
        "Title": "",
    }
    sizes = {"M": 1, "R": len(taps), "N": taps.shape[1], "E": 1, "I": 1, "C": 3}
    positions = {"Listener": "IC", "Receiver": "RCI", "Source": "IC", "Emitter": "ECI"}
    file.setncatts(attributes)
    for axis, size in sizes.items():
        file.createDimension(axis, size)

    def add(name: str, axes: str, value: Any, **about: str) -> None:
        variable = file.createVariable(name, "f8", tuple(axes), zlib=True)
        variable[:] = value
        variable.setncatts(about)

    for name, axes in positions.items():
        add(f"{name}Position", axes, 0, Type="cartesian", Units="metre")
    add("Data.IR", "MRN", taps[None])
    add("Data.SamplingRate", "I", rate, Units="hertz")
    add("Data.Delay", "IR", 0)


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
    raise FileError(path, "too_long", cause, "export a shorter one")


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
            raise FileError(path, "damaged", cause, REW_REMEDY)
        elif value is None:
            break
        elif label and not samples:
            header[label.partition("(")[0].strip(PADDING)] = value
        else:
            samples.append(value)
    if any("freq(hz)" in line.replace(" ", "") for line in comments):
        cause = "is a frequency response, not an impulse response"
        raise FileError(path, "wrong_kind", cause, REW_REMEDY)
    if not header.get("sample interval", 0) > 0:
        raise FileError(path, NO_RATE)
    if len(samples) != (length := header.get("response length", len(samples))) or not samples:
        cause = f"holds {len(samples)} samples where its header says {length:.0f}"
        raise FileError(path, "damaged", cause, REW_REMEDY)
    doubts = [
        Message("altered_response", doubt, "export it again without that option")
        for mark, doubt in DOUBTS.items()
        if any(mark in line for line in comments)
    ]
    return np.array([samples]), 1 / header["sample interval"], doubts


def opening_of(path: Path) -> bytes:
    """Nothing for what cannot be read as a file, of which its reader will give the cause."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(1024)
    return b""


def stored_kind(path: Path) -> Kind | None:
    """A profile, or a response as SOFA or REW's text. None for audio and all else."""
    opening = opening_of(path)
    if opening[8:9] == b"{" and _PROFILE_MARK in opening:
        return Kind.PROFILE
    is_text = path.suffix.lower() not in AUDIO_SUFFIXES and is_rew_text(opening)
    return Kind.IMPULSE if is_text or opening.startswith(SIGNATURE) else None
