"""Stretches of the files in a folder or a manifest, and the cache that they are read through."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import cachetools
import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import FileError, InputError, Message, describe, warn
from ddsp_dereverb.io.audio import exact_info, pass_on_warnings
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES, FLOAT_BITS
from ddsp_dereverb.io.manifests import Entry, is_manifest, kaldi, open_audio, read_entry
from ddsp_dereverb.io.manifests.entry import file_of

CACHE_BYTES = 2**32
SPEAKER_KEYS = ("speaker", "speaker_id")
MOST_NAMED = 10
# Seconds by which a manifest's rounded duration may miss that of the audio.
ROUNDING = 0.05
Source = Path | Entry


@dataclass(frozen=True)
class Piece:
    """A stretch of a file or of a manifest's entry, with its `text` if that is known.

    `elsewhere` marks a response that is to be heard from another spot.
    """

    source: Source
    group: str
    rate: int
    start: int
    frames: int
    text: str | None = None
    elsewhere: bool = False

    @property
    def path(self) -> Path:
        return file_of(self.source)

    @property
    def seconds(self) -> float:
        return self.frames / self.rate

    def read(self) -> Tensor:
        with open_audio(self.source) as reader:
            return torch.from_numpy(reader.stretch(self.start, self.frames).T)


def cached_bytes(audio: Tensor) -> int:
    """Each worker has a cache, so each gets its share of the room."""
    return audio.nbytes * (worker.num_workers if (worker := get_worker_info()) else 1)


@cachetools.cached(cachetools.LRUCache(CACHE_BYTES, cached_bytes))
def load(piece: Piece, rate: int, channels: int | None = 2) -> Tensor:
    """`(channel, time)` audio of `channels` at most. It is cached: do not change it in place."""
    audio = piece.read()[:channels].clone(memory_format=torch.contiguous_format)
    if not audio.numel():
        raise FileError(piece.path, Message("cut_short", "is cut short", "remove it from the data"))
    return resample(audio, piece.rate, rate).contiguous()


def names_manifest(path: Path) -> bool:
    """A Kaldi data folder does too."""
    if path.is_dir() or path.name in ("segments", "segments.gz"):
        folder = path if path.is_dir() else path.parent
        return bool(kaldi.companion(folder / kaldi.SCP, kaldi.SCP))
    return path.suffix.lower() not in AUDIO_SUFFIXES and is_manifest(path)


def group_of(path: Path, folder: Path) -> str:
    """The speaker or room: the first sub-folder, or else the name up to `-` or `_pos`."""
    parts = Path(os.path.relpath(path, folder)).parts
    return parts[0] if len(parts) > 1 else re.split(r"-|_pos", path.stem)[0]


def named_speaker(entry: Entry) -> str | None:
    record = entry.record or {}
    spoken = record.get("supervisions")
    for each in (record, *(spoken if isinstance(spoken, list) else ())):
        for key in SPEAKER_KEYS:
            if isinstance(each, dict) and each.get(key) not in (None, ""):
                return str(each[key])
    return None


def speakers(manifest: Path, entries: list[Entry]) -> list[str]:
    """As the manifest or Kaldi's utt2spk names them, or else as in a folder of the same files."""
    table = kaldi.companion(manifest, "utt2spk")
    named = {key: name for _, key, name in kaldi.rows(table)} if table else {}
    found = [entry.path.absolute() for entry in entries if not entry.error and entry.path.exists()]
    root = Path(os.path.commonpath({path.parent for path in found} or {Path()}))
    return [named.get(x.id) or named_speaker(x) or group_of(x.path, root) for x in entries]


def whole(source: Source, group: str) -> Piece:
    """NaNs, and times of an entry that its file does not bear out, are found before training."""
    with open_audio(source) as reader:
        if reader.info.subtype in FLOAT_BITS:
            info = replace(reader.info, frames=sum(map(len, reader.pieces())))
        else:
            info = exact_info(reader)
    if not isinstance(source, Entry):
        pass_on_warnings(reader)
        return Piece(source, group, info.rate, 0, info.frames)
    if source.offset:
        with open_audio(source) as reader:
            any(map(len, reader.pieces()))
    if source.duration and source.duration - info.seconds > ROUNDING:
        read_entry(source)
    return Piece(source, group, info.rate, 0, info.frames, source.text)


def blamed(source: Source, error: Exception) -> Message:
    """The error's line, starting with the file, and with the manifest's line if there is one."""
    return source.blamed(error).message if isinstance(source, Entry) else describe(error, source)


def usable(
    groups: dict[Source, str], pieces_of: Callable[[Source, str], list[Piece]], place: Path
) -> list[Piece]:
    """A file or a line that is of no use gets a warning, and the rest go on."""
    pieces, problems = [], []
    for source, group in groups.items():
        try:
            pieces += pieces_of(source, group)
        except (InputError, OSError) as error:
            problems.append(blamed(source, error))
    if not pieces:
        empty = Message("no_audio_files", "holds no audio files", "give WAV, FLAC or Ogg files")
        raise InputError(problems[0] if problems else empty.about(place))
    for problem in problems[:MOST_NAMED]:
        warn(problem.about("left out"))
    if len(problems) > MOST_NAMED:
        cause = f"{len(problems)} of its {len(groups)} entries are left out"
        warn(Message("bad_line", cause, "correct or remove them").about(place))
    return pieces
