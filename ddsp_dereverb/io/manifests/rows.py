"""A row with a column of paths, as NeMo's and any table's: read, and rewritten for its output."""

import functools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.audio import audio_info
from ddsp_dereverb.io.containers.tracks import once_per_file
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES, AudioInfo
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
_remembered_info = once_per_file(audio_info)


def names_audio(value: Any) -> bool:
    return isinstance(value, str) and bool(_AUDIO.search(value[-64:]))


def plain(key: str) -> str:
    return key.strip("# \"'\ufeff").lower()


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
    """Hugging Face and SpeechBrain can hold a path in an object."""
    if isinstance(inner := record.get(column), dict) and (key := _key(inner, ("path", "file"))):
        return inner, key
    return record, column


def _timed(holder: Record, record: Record) -> Record:
    """SpeechBrain has the times in the object that holds the path, and Hugging Face beside it."""
    return holder if holder is record or _key(holder, _START_KEYS + _END_KEYS) else record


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


def nemo_column(record: Record) -> str | None:
    return next(filter(record.__contains__, NEMO_KEYS), None)


def is_nemo(column: str, folders: Sequence[str] = ()) -> bool:
    """NeMo's rules hold in its JSON, which has no `folders`, and not in a CSV with its names."""
    return not folders and (column in NEMO_KEYS or column.endswith("_filepath"))


def read(entry: Entry, record: Record, column: str, folders: Sequence[str]) -> None:
    """A relative path is looked for in `folders` first."""
    of_nemo = is_nemo(column, folders)
    if not entry.id and (key := _key(record, ("id",) if of_nemo else _ID_KEYS)):
        entry.id, entry.has_id = str(record[key]).strip(), True
    if (key := _key(record, _TEXT_KEYS)) and isinstance(record[key], str):
        entry.text = record[key]
    holder, key = _cell(record, column)
    value, stretch = holder.get(key, ""), None
    if isinstance(value, str) and (stretch := _FAIRSEQ_STRETCH.search(value)):
        value = value[: stretch.start()]
        if value.endswith(".zip"):
            raise bad_line("points into an archive", "unpack it, and list its files")
    names = value if isinstance(value, list) and value else [value]
    entry.sources = tuple(Source(_placed(file_name(x), entry.manifest, folders)) for x in names)
    if stretch:
        rate = _info(entry).rate
        entry.offset, entry.duration = int(stretch[1]) / rate, length(stretch[2]) / rate
    elif of_nemo:
        entry.offset = seconds(record.get("offset") or 0, "offset")
        # NeMo reads to the end where the duration is 0.
        if record.get("duration") not in (None, "", 0):
            entry.duration, entry.is_rounded = length(record["duration"]), not entry.offset
    elif start := _key(times := _timed(holder, record), _START_KEYS):
        _read_times(entry, times, start)
    elif _key(times, _END_KEYS):
        raise bad_line("has an end, but no start")
    if not entry.has_id:
        stem = split(entry.sources[0].name)[1]
        stem = stem.rpartition(".")[0] or stem
        entry.id = f"{stem}-{round(1000 * entry.offset):08d}" if entry.offset else stem


def _info(entry: Entry) -> AudioInfo:
    """Many rows can cut one recording. One that is missing has no state to be remembered by."""
    file = entry.path
    return _remembered_info(file) if os.path.exists(file) else audio_info(file)  # noqa: PTH110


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
        duration = length(record[key])
    # A clip that is as long as its stretch has been cut already, from where the times point.
    if duration is None or abs(duration - info.seconds) > min(ROUNDING, offset / 2):
        entry.offset, entry.duration = offset, duration


def rewrite(
    entry: Entry, record: Record, column: str, folders: Sequence[str], written: Written, to: Path
) -> list[Message]:
    """Make `record` that of the new file, listed in the folder `to`. Returns what to warn of."""
    others = [key for key in record if key != column and _is_path(key, record[key])]
    for key in others:
        paths = record[key] if isinstance(record[key], list) else [record[key]]
        moved = [_spelt(key, _found(each, entry.manifest, folders), to) for each in paths]
        record[key] = moved if isinstance(record[key], list) else moved[0]
    holder, key = _cell(record, column)
    holder[key] = _spelt(column, written.path, to)
    if is_nemo(column, folders):
        record["duration"] = written.seconds
        if entry.offset:
            record["offset"] = 0.0
    elif entry.offset or entry.duration:
        end, times = written.frames if entry.in_samples else written.seconds, _timed(holder, record)
        new = {_START_KEYS: 0, _END_KEYS: end, ("duration",): written.seconds}
        times.update({at: time for names, time in new.items() if (at := _key(times, names))})
    return list(map(out_of_step, others)) if entry.offset else []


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


def length(value: Any) -> float:
    if not (duration := seconds(value, "duration")):
        raise bad_line("its duration is 0")
    return duration


def out_of_step(field: str) -> Message:
    cause = f"the audio now starts at 0 s, and the file in {field} still needs the old offset"
    return Message("out_of_step", cause, "cut that file too")
