"""Impulse responses in SOFA files (AES69), which are netCDF-4.

netCDF is never given a user's path. It misreads names beyond ASCII on Windows, and does not say
why a write has failed.
"""

import mmap
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import PathLike, note_input

SIGNATURE = b"\x89HDF\r\n\x1a\n"
MOST_SAMPLES = 2**26
REMEDY = "export the impulse responses again, as SOFA or WAV"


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
            problem = Message("damaged", "is not a readable SOFA file", REMEDY)
            raise FileError(path, problem) from error


def _measurement(path: PathLike, file: Any, index: int) -> tuple[np.ndarray, float, int]:
    if "Data.IR" not in file.variables:
        kind = getattr(file, "DataType", "unknown")
        cause = f"holds no impulse responses (its data type is {kind})"
        raise FileError(path, Message("wrong_kind", cause, REMEDY))
    taps = file["Data.IR"]
    sizes = dict(zip(taps.dimensions, taps.shape, strict=True))
    emitters = sizes.get("E", 1)
    count = sizes["M"] * emitters
    if not 0 <= index < count:
        cause = f"has no measurement {index + 1}"
        raise FileError(path, Message("bad_setting", cause, f"choose one from 1 to {count}"))
    if sizes["R"] * sizes["N"] > MOST_SAMPLES:
        raise FileError(path, Message("too_long", "holds responses that are too long", "trim them"))
    place = dict(zip("ME", divmod(index, emitters), strict=True), I=0)

    def chosen(name: str) -> np.ndarray:
        variable = file[name]
        where = tuple(place.get(axis, slice(None)) for axis in variable.dimensions)
        return np.ma.filled(np.ma.asarray(variable[where], float), np.nan)

    rate, rows = float(chosen("Data.SamplingRate")), chosen("Data.IR")
    delays = chosen("Data.Delay") if "Data.Delay" in file.variables else np.zeros(1)
    delays = np.broadcast_to(np.nan_to_num(delays), len(rows))
    if np.ptp(delays) > min(rate, MOST_SAMPLES / len(rows)):
        raise FileError(path, Message("damaged", "delays its receivers by over a second", REMEDY))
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
