"""A line of lhotse's recordings or cuts."""

from typing import Any

from ddsp_dereverb.errors import InputError
from ddsp_dereverb.io.manifests.entry import (
    COMMAND,
    Entry,
    Source,
    bad_line,
    file_name,
    length,
    seconds,
)

_SAVE = "write its audio to a file first, with lhotse's save_audios"


def is_lhotse(record: dict[str, Any]) -> bool:
    return "sources" in record or str(record.get("type")).endswith("Cut")


def read(entry: Entry, record: dict[str, Any]) -> None:
    try:
        if not entry.has_id:
            raise KeyError("id")
        if "sources" in record:
            entry.sources = _sources(record, channel_ids(record))
        else:
            _read_cut(entry, record)
    except KeyError as error:
        raise bad_line(f"lacks the field {error}") from error
    except (TypeError, AttributeError) as error:
        raise bad_line("has a field that is not as lhotse writes it") from error


def channel_ids(record: dict[str, Any]) -> list[int]:
    """In the order in which lhotse loads them, which is that of the sources."""
    stored = [id for each in record.get("recording", record)["sources"] for id in each["channels"]]
    if "sources" in record:
        return stored
    wanted = record["channel"] if isinstance(record["channel"], list) else [record["channel"]]
    if missing := [id for id in wanted if id not in stored]:
        raise bad_line(f"its recording has no channel {missing[0]!r}")
    return [id for id in stored if id in wanted]


def _read_cut(entry: Entry, cut: dict[str, Any]) -> None:
    if cut["type"] not in ("MonoCut", "MultiCut", "Cut"):
        raise bad_line(f"is a {cut['type']}, which lhotse makes as it loads it", _SAVE)
    if not cut.get("recording"):
        raise bad_line("is a cut without a recording", "list cuts that have their audio")
    entry.sources = _sources(cut["recording"], channel_ids(cut))
    entry.offset, entry.duration = seconds(cut["start"], "start"), length(cut["duration"])
    spoken = sorted(cut.get("supervisions") or (), key=lambda each: each["start"] + 0)
    entry.text = " ".join(each["text"] for each in spoken if each.get("text")) or None


def _sources(recording: dict[str, Any], wanted: list[int]) -> tuple[Source, ...]:
    # A new rate moves no time, and is left for lhotse to apply to the output too.
    for transform in recording.get("transforms") or ():
        if transform["name"] != "Resample":
            raise bad_line(f"has the transform {transform['name']}, which is not applied", _SAVE)
    sources = []
    for each in recording["sources"]:
        if channels := tuple(at for at, id in enumerate(each["channels"]) if id in wanted):
            if each["type"] == "command":
                raise InputError(COMMAND)
            if each["type"] != "file":
                raise bad_line(f"its audio is of the type {each['type']}, not a file", _SAVE)
            sources.append(Source(file_name(each["source"]), channels))
    if not sources:
        raise bad_line("names no audio")
    return tuple(sources)
