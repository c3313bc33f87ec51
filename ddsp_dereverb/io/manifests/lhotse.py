"""A recording or a cut of lhotse's: read into an entry, and rewritten for its output."""

from collections.abc import Iterator
from operator import itemgetter
from typing import Any

from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.manifests.commands import source_of
from ddsp_dereverb.io.manifests.entry import Entry, Source, Written, bad_line, file_name, seconds
from ddsp_dereverb.io.manifests.rows import Record, length, names_audio, out_of_step

_SAVE = "write its audio to a file first, with lhotse's save_audios"
_OLD_FEATURES = Message(
    "not_carried", "the features of the old audio are left out", "compute them again"
)
_BEFORE_THE_START = Message(
    "out_of_step",
    "an array or an alignment now starts before 0 s, which lhotse loads but does not validate",
)


def is_lhotse(record: Record) -> bool:
    is_supervision = "recording_id" in record and not any(map(names_audio, record.values()))
    return "sources" in record or str(record.get("type")).endswith("Cut") or is_supervision


def read(entry: Entry, record: Record) -> None:
    if not is_lhotse(record):
        raise bad_line("has neither NeMo's audio_filepath nor lhotse's sources or recording")
    if "recording_id" in record:
        raise bad_line("is a lhotse supervision, which has no audio", "list recordings or cuts")
    try:
        entry.id, entry.has_id = str(record["id"]), True
        if "sources" in record:
            entry.sources = _sources(record, _channel_ids(record))
        else:
            _read_cut(entry, record)
    except KeyError as error:
        raise bad_line(f"lacks the field {error}") from error
    except (TypeError, AttributeError, IndexError) as error:
        raise bad_line("has a field that is not as lhotse writes it") from error


def _channel_ids(record: Record) -> list[int]:
    """In the order in which lhotse loads them, which is that of the sources."""
    stored = [id for each in record.get("recording", record)["sources"] for id in each["channels"]]
    if "sources" in record:
        return stored
    wanted = record["channel"] if isinstance(record["channel"], list) else [record["channel"]]
    if missing := [id for id in wanted if id not in stored]:
        raise bad_line(f"its recording has no channel {missing[0]!r}")
    return [id for id in stored if id in wanted]


def _read_cut(entry: Entry, cut: Record) -> None:
    if cut["type"] not in ("MonoCut", "MultiCut", "Cut"):
        raise bad_line(f"is a {cut['type']}, which lhotse makes as it loads it", _SAVE)
    if not cut.get("recording"):
        raise bad_line("is a cut without a recording", "list cuts that have their audio")
    entry.sources = _sources(cut["recording"], _channel_ids(cut))
    entry.offset, entry.duration = seconds(cut["start"], "start"), length(cut["duration"])
    if spoken := cut.get("supervisions"):
        spoken = sorted(spoken, key=itemgetter("start"))
        entry.text = " ".join([each["text"] for each in spoken if each.get("text")]) or None
    # A time that could not be moved must fail its own line now, and not the whole manifest later.
    for holder, key in _recording_times(cut):
        holder[key] += 0


def _sources(recording: Record, wanted: list[int]) -> tuple[Source, ...]:
    # A new rate moves no time, and is left for lhotse to apply to the output too.
    for transform in recording.get("transforms") or ():
        if transform["name"] != "Resample":
            raise bad_line(f"has the transform {transform['name']}, which is not applied", _SAVE)
        if not recording["sampling_rate"] > 0:
            raise TypeError
    sources = []
    for each in recording["sources"]:
        if channels := tuple([at for at, id in enumerate(each["channels"]) if id in wanted]):
            if each["type"] not in ("file", "command"):
                raise bad_line(f"its audio is of the type {each['type']!r}, not a file", _SAVE)
            name = each["source"]
            source = Source(file_name(name)) if each["type"] == "file" else source_of(name)
            sources.append(source.picked(channels))
    if not sources:
        raise bad_line("names no audio")
    return tuple(sources)


def _recording_times(cut: Record) -> Iterator[tuple[Any, str | int]]:
    """Where a cut has times that count from its recording's start, and not from its own."""
    for supervision in cut.get("supervisions") or ():
        for items in (supervision.get("alignment") or {}).values():
            yield from ((item, "start" if isinstance(item, dict) else 1) for item in items)
    for value in (cut.get("custom") or {}).values():
        if isinstance(value, dict) and "temporal_dim" in value:
            yield value, "start"


def rewrite(entry: Entry, record: Record, written: Written) -> list[Message]:
    """Channels keep their numbers, so whatever refers to them stays right."""
    channels = _channel_ids(record)
    recording = record if "sources" in record else record["recording"]
    rate = recording["sampling_rate"] if recording.get("transforms") else written.rate
    recording.update(
        id=record["id"],
        sources=[{"type": "file", "channels": channels, "source": written.path}],
        sampling_rate=rate,
        num_samples=int(written.frames * rate / written.rate + 0.5),
        duration=written.seconds,
        channel_ids=sorted(channels),
    )
    if recording is record:
        return []
    record.update(start=0.0, duration=written.seconds)
    for supervision in record.get("supervisions") or ():
        supervision["recording_id"] = record["id"]
    remarks = [_OLD_FEATURES] if record.pop("features", None) else []
    if entry.offset:
        for holder, key in _recording_times(record):
            holder[key] = round(holder[key] - entry.offset, 8)
        if any(holder[key] < 0 for holder, key in _recording_times(record)):
            remarks.append(_BEFORE_THE_START)
        custom = record.get("custom") or {}
        recordings = [key for key, x in custom.items() if isinstance(x, dict) and "sources" in x]
        remarks += [out_of_step(key) for key in recordings if not custom.get(f"{key}_unaligned")]
    return remarks
