"""One row of a manifest, read into an entry and rewritten for its output.

It has a column of paths, as NeMo's and any table's do, or it is a recording or a cut of lhotse's.
"""

import functools
import os
import re
from collections.abc import Iterator, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.audio import audio_info
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES, AudioInfo
from ddsp_dereverb.io.manifests.commands import source_of
from ddsp_dereverb.io.manifests.entry import (
    ROUNDING,
    Entry,
    Source,
    Written,
    bad_line,
    file_name,
    locate,
    seconds,
    split,
)

Record = dict[str, Any]
NEMO_KEYS = ("audio_filepath", "audio_filename", "audio_file")
PATH_KEYS = {*NEMO_KEYS, "file_name", "path", "wav", "audio", "file", "filename", "filepath"}
PATH_KEYS |= {"file_path", "audio_path", "wav_path", "wav_filename"}
_ID_KEYS = ("id", "utt_id", "utterance_id")
_TEXT_KEYS = ("text", "sentence", "transcription", "transcript", "wrd", "words")
_START_KEYS = ("offset", "start", "start_time", "begin", "begin_time")
_END_KEYS = ("end", "stop", "end_time")
SUFFIX = f"(?i:{'|'.join(map(re.escape, sorted(AUDIO_SUFFIXES)))})"
_AUDIO = re.compile(rf"({SUFFIX}|\.zip)(:\d+:\d+)?[\"'\s]*$")
_FAIRSEQ_STRETCH = re.compile(r":(\d{1,18}):(\d{1,18})$")
_SPEECHBRAIN_ROOT = re.compile(r"^(\$data_\w+|\{data_\w+\})/")
_OTHER_PATH = re.compile(r"(path|file|file_?name)s?$")
_SAVE = "write its audio to a file first, with lhotse's save_audios"
_OLD_FEATURES = Message(
    "not_carried", "the features of the old audio are left out", "compute them again"
)
_BEFORE_THE_START = Message(
    "out_of_step",
    "an array or an alignment now starts before 0 s, which lhotse loads but does not validate",
)


def names_audio(value: Any) -> bool:
    return isinstance(value, str) and bool(_AUDIO.search(value[-64:]))


def plain(key: str) -> str:
    return key.strip(" \"'\ufeff").lower()


def _key(record: Record, names: Sequence[str]) -> str | None:
    """The first of those that is filled in, however it is spelt."""
    for key in _spellings(tuple(record), names):
        if record[key] not in (None, ""):
            return key
    return None


@functools.lru_cache
def _spellings(keys: tuple[str, ...], names: Sequence[str]) -> list[str]:
    return [key for name in names for key in keys if plain(key) == name]


def _cell(record: Record, column: str) -> tuple[Record, str]:
    """Hugging Face and SpeechBrain can hold a path in an object, the latter with its times."""
    if isinstance(inner := record.get(column), dict) and (key := _key(inner, ("path", "file"))):
        return inner, key
    return record, column


def find_column(path: Path, records: Sequence[Record], asked: str | None) -> str:
    """The column of audio, judging by some rows. One that is `asked` for is a name or a number."""
    columns = list(dict.fromkeys(key for record in records for key in record))
    if asked is not None:
        found = [key for key in columns if plain(key) == plain(asked)]
        found = found or [key for number, key in enumerate(columns, 1) if str(number) == asked]
    else:
        cells = [(key, *_cell(record, key)) for record in records for key in record]
        audio = list(dict.fromkeys(key for key, holder, at in cells if names_audio(holder[at])))
        found = [key for key in audio or columns if plain(key) in PATH_KEYS] or audio
    if not columns:
        raise FileError(path, "empty", "has no rows that can be read", "check it")
    remedy = "name the one to read as `column`"
    if len(found) > 1:
        cause = f"has audio files in the columns {' and '.join(found):.200}"
        raise FileError(path, "several_columns", cause, remedy)
    if not found:
        cause = f"has no column {asked or 'of audio files'} among {', '.join(columns):.200}"
        raise FileError(path, "no_such_column", cause, remedy)
    return found[0]


def _placed(name: str, manifest: Path, folders: Sequence[str]) -> str:
    return locate(_SPEECHBRAIN_ROOT.sub("", name), manifest, folders) if folders else name


def column_of(record: Record, chosen: str | None) -> str | None:
    """Where the table has none `chosen`, each row tells. None is for lhotse's."""
    return chosen or next(filter(record.__contains__, NEMO_KEYS), None)


def read(entry: Entry, record: Record, column: str | None, folders: Sequence[str]) -> None:
    """A relative path is looked for in `folders` first."""
    if not (column := column_of(record, column)):
        return _read_lhotse(entry, record)
    if not entry.id and (key := _key(record, ("id",) if column in NEMO_KEYS else _ID_KEYS)):
        entry.id, entry.has_id = str(record[key]).strip(), True
    if (key := _key(record, _TEXT_KEYS)) and isinstance(record[key], str):
        entry.text = record[key]
    holder, key = _cell(record, column)
    value, stretch = holder.get(key, ""), None
    if isinstance(value, str) and (stretch := _FAIRSEQ_STRETCH.search(value)):
        value = value[: stretch.start()]
    if stretch and value.endswith(".zip"):
        raise bad_line("points into an archive", "unpack it, and list its files")
    names = value if isinstance(value, list) and value else [value]
    entry.sources = tuple(Source(_placed(file_name(x), entry.manifest, folders)) for x in names)
    if stretch:
        rate = _info(entry).rate
        entry.offset, entry.duration = int(stretch[1]) / rate, _length(stretch[2]) / rate
    elif is_nemo(column):
        entry.offset = seconds(record.get("offset") or 0, "offset")
        # NeMo reads to the end where the duration is 0.
        if record.get("duration") not in (None, "", 0):
            entry.duration, entry.is_rounded = _length(record["duration"]), not entry.offset
    elif start := _key(holder, _START_KEYS):
        _read_times(entry, holder, start)
    elif _key(holder, _END_KEYS):
        raise bad_line("has an end, but no start")
    if not entry.has_id:
        stem = split(entry.sources[0].name)[1]
        stem = stem.rpartition(".")[0] or stem
        entry.id = f"{stem}-{round(1000 * entry.offset):08d}" if entry.offset else stem


def _info(entry: Entry) -> AudioInfo:
    file = entry.path
    return _remembered_info(file.absolute(), os.path.exists(file) and file.stat().st_mtime_ns)  # noqa: PTH110


@functools.lru_cache(maxsize=1 << 12)
def _remembered_info(file: Path, date: int) -> AudioInfo:
    return audio_info(file)


def _read_times(entry: Entry, record: Record, start: str) -> None:
    """They are in seconds, but SpeechBrain's `start` and `stop` are in samples."""
    info, offset, duration = _info(entry), seconds(record[start], start), None
    if key := _key(record, _END_KEYS):
        end = seconds(record[key], key)
        if end <= offset:
            raise bad_line(f"ends at {record[key]}, which is not after its start")
        entry.in_samples = plain(key) == "stop" and end.is_integer() and end > info.seconds + 1
        unit = info.rate if entry.in_samples else 1
        offset, duration = offset / unit, (end - offset) / unit
    elif key := _key(record, ("duration",)):
        duration = _length(record[key])
    # A clip that is as long as its stretch has been cut already, from where the times point.
    if duration is None or abs(duration - info.seconds) > min(ROUNDING, offset / 2):
        entry.offset, entry.duration = offset, duration


def rewrite(
    entry: Entry, column: str | None, folders: Sequence[str], written: Written, to: Path
) -> list[Message]:
    """Make its record that of the new file, listed in the folder `to`. Returns what to warn of."""
    record = entry.record or {}
    if not (column := column_of(record, column)):
        return _rewrite_lhotse(entry, record, written)
    others = [key for key in record if key != column and _is_path(key, record[key])]
    for key in others:
        paths = record[key] if isinstance(record[key], list) else [record[key]]
        moved = [_spelt(key, _found(each, entry.manifest, folders), to) for each in paths]
        record[key] = moved if isinstance(record[key], list) else moved[0]
    holder, key = _cell(record, column)
    holder[key] = _spelt(column, written.path, to)
    if is_nemo(column) and not folders:  # JSON has room for a field that it lacked
        record["duration"] = written.seconds
    if entry.offset or entry.duration:
        end = written.frames if entry.in_samples else written.seconds
        times: dict[Sequence[str], float] = {("duration",): written.seconds, ("offset",): 0.0}
        if not is_nemo(column):
            times |= {_START_KEYS: 0, _END_KEYS: end}
        holder.update({at: time for names, time in times.items() if (at := _key(holder, names))})
    return list(map(_out_of_step, others)) if entry.offset else []


def is_nemo(column: str) -> bool:
    return column in NEMO_KEYS or column.endswith("_filepath")


def _is_path(key: str, value: Any) -> bool:
    """An id such as VoxCeleb's only looks like one."""
    names = value if isinstance(value, list) else [value]
    if plain(key) in _ID_KEYS or not all(isinstance(each, str) and each for each in names):
        return False
    return bool(names) and (bool(_OTHER_PATH.search(plain(key))) or names_audio(names[0]))


def _found(name: str, manifest: Path, folders: Sequence[str]) -> str:
    """As an absolute path, if it leads to a file."""
    place = locate(_placed(name.strip(), manifest, folders), manifest)
    return os.path.abspath(place) if os.path.lexists(place) else name  # noqa: PTH100


def _spelt(column: str, path: str, folder: Path) -> str:
    """Hugging Face takes only paths from the table's folder."""
    is_relative = plain(column).endswith("file_name") and Path(path).is_absolute()
    return Path(os.path.relpath(path, folder)).as_posix() if is_relative else path


def _length(value: Any) -> float:
    if not (duration := seconds(value, "duration")):
        raise bad_line("its duration is 0")
    return duration


def _out_of_step(field: str) -> Message:
    cause = f"the audio now starts at 0 s, and the file in {field} still needs the old offset"
    return Message("out_of_step", cause, "cut that file too")


def is_lhotse(record: Record) -> bool:
    is_supervision = "recording_id" in record and not any(map(names_audio, record.values()))
    return "sources" in record or str(record.get("type")).endswith("Cut") or is_supervision


def _read_lhotse(entry: Entry, record: Record) -> None:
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
    entry.offset, entry.duration = seconds(cut["start"], "start"), _length(cut["duration"])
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


def _rewrite_lhotse(entry: Entry, record: Record, written: Written) -> list[Message]:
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
        remarks += [_out_of_step(key) for key in recordings if not custom.get(f"{key}_unaligned")]
    return remarks
