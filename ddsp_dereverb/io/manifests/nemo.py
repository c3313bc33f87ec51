"""A line of NeMo's JSON Lines."""

from typing import Any

from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.manifests.entry import (
    Entry,
    Source,
    Written,
    file_name,
    length,
    out_of_step,
    seconds,
)

PATH_KEYS = ("audio_filepath", "audio_filename", "audio_file")


def path_key(record: dict[str, Any]) -> str | None:
    return next(filter(record.__contains__, PATH_KEYS), None)


def read(entry: Entry, record: dict[str, Any], key: str) -> None:
    names = record[key] if isinstance(record[key], list) and record[key] else [record[key]]
    entry.sources = tuple(map(Source, map(file_name, names)))
    if record.get("offset") is not None:
        entry.offset = seconds(record["offset"], "offset")
    # NeMo reads to the end where the duration is 0.
    if record.get("duration") not in (None, 0):
        entry.duration, entry.is_rounded = length(record["duration"]), not entry.offset
    if isinstance(text := record.get("text"), str):
        entry.text = text
    if not entry.has_id:
        entry.name_after_file()


def rewrite(entry: Entry, record: dict[str, Any], written: Written) -> list[Message]:
    """Make `record` that of the new file. Returns what its user should know."""
    own = str(path_key(record))
    record[own], record["duration"] = written.path, written.seconds
    if not entry.offset:
        return []
    record["offset"] = 0.0
    others = (key for key in record if key.endswith("_filepath") and key != own and record[key])
    return list(map(out_of_step, others))
