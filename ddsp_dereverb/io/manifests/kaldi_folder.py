"""The Kaldi data folder of the outputs, in which each utterance is a recording of its own."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from ddsp_dereverb.errors import Message, warn
from ddsp_dereverb.io.manifests.entry import Entry, Written, locate
from ddsp_dereverb.io.manifests.kaldi import SCP, companion, rows
from ddsp_dereverb.io.manifests.lines import line_writer

_DURATIONS = ("utt2dur", "reco2dur")
_UNKEYED = "feats_type"
# These describe the old samples, or count time from the start of the old recordings.
_STALE = ("feats.scp", "cmvn.scp", "vad.scp", "utt2num_frames", "stm", "ctm", "rttm")


def _tables(scp: Path) -> dict[str, Path]:
    """Those that go with `scp`, by their usual names."""
    prefix = scp.name.removesuffix(".gz").removesuffix(SCP)
    names = (each.name.removesuffix(".gz").removeprefix(prefix) for each in scp.parent.iterdir())
    known = ("utt2", "spk2", "reco2", "text.", "text_")
    wanted = (
        name
        for name in names
        if name in ("segments", "text", _UNKEYED, *_STALE)
        or name.startswith(known)
        or _is_of_files(name)
    )
    return {name: table for name in sorted(wanted) if (table := companion(scp, name))}


def _is_stale(name: str, is_cut: bool) -> bool:
    of_recordings = _is_of_files(name) or (name.startswith("reco2") and name not in _DURATIONS)
    return name in _STALE or (is_cut and of_recordings)


def _is_of_files(name: str) -> bool:
    """Such as ESPnet's spk1.scp, with the clean version of each recording."""
    return name.endswith(".scp") and not name.endswith(SCP)


def _carried(scp: Path) -> dict[str, Path]:
    tables = _tables(scp)
    return {name: x for name, x in tables.items() if not _is_stale(name, "segments" in tables)}


def files_of(scp: Path, folder: Path) -> dict[Path, Path]:
    return {folder / table.name: table for table in (scp, *_carried(scp).values())}


def write(scp: Path, folder: Path, made: Iterable[tuple[Entry, Written]]) -> None:
    tables, utterances = _carried(scp), set()
    if stale := [name for name in _tables(scp) if name not in tables]:
        cause = f"lacks {', '.join(stale)}, which would describe the old files"
        message = Message("not_carried", cause, "make them again if you need them")
        warn(message.about(folder))
    with ExitStack() as files:
        # The first to be opened is the last to appear, when all its tables are there.
        sources = [scp, *filter(None, [tables.get("segments")])]
        write_scp = files.enter_context(line_writer(folder / scp.name, sources))
        timed = {
            name: files.enter_context(line_writer(folder / tables.pop(name).name, sources))
            for name in ("segments", *_DURATIONS)
            if name in tables
        }
        for entry, written in made:
            is_again = entry.id in utterances and "segments" in timed
            recording = written.name if is_again else entry.id
            utterances.add(entry.id)
            write_scp(f"{recording} {written.path}")
            seconds = f"{written.seconds:.7f}".rstrip("0").rstrip(".")
            keys = {"segments": f"{entry.id} {recording} 0", "reco2dur": recording}
            for name, write_table in timed.items():
                write_table(f"{keys.get(name, entry.id)} {seconds}")
        _copy(tables, folder, utterances)


def _copy(tables: dict[str, Path], folder: Path, utterances: set[str]) -> None:
    """Kaldi refuses a folder whose tables have utterances or speakers that the others lack."""
    speakers = None
    if "utt2spk" in tables:
        speakers = {speaker for _, key, speaker in rows(tables["utt2spk"]) if key in utterances}
    for name, table in tables.items():
        is_of_speakers = name.startswith("spk2") and not _is_of_files(name)
        kept = speakers if is_of_speakers else None if name == _UNKEYED else utterances
        with line_writer(folder / table.name, [table]) as write_table:
            for _, key, rest in rows(table):
                if name == "spk2utt":
                    rest = " ".join(filter(utterances.__contains__, rest.split()))
                elif _is_of_files(name) and os.path.lexists(place := locate(rest, table)):
                    rest = os.path.abspath(place)  # noqa: PTH100
                if (kept is None or key in kept) and (rest or name != "spk2utt"):
                    write_table(f"{key} {rest}".rstrip(" "))
