"""A manifest in place of a folder: its entries as pieces, grouped by speaker."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from ddsp_dereverb.errors import AudioWarning, FileError, InputError, Message
from ddsp_dereverb.io.audio import exact_info
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
from ddsp_dereverb.io.manifests import Entry, EntryReader, Manifest, is_manifest, kaldi, read_entry
from ddsp_dereverb.training.pieces import Piece, group_of

SPEAKER_KEYS = ("speaker", "speaker_id")
MOST_NAMED = 10
# Seconds by which a manifest's rounded duration may miss that of the audio.
ROUNDING = 0.05


def names_manifest(path: Path) -> bool:
    """A Kaldi data folder does too."""
    if path.is_dir() or path.name in ("segments", "segments.gz"):
        return bool(
            kaldi.companion((path if path.is_dir() else path.parent) / kaldi.SCP, kaldi.SCP)
        )
    return path.suffix.lower() not in AUDIO_SUFFIXES and is_manifest(path)


@dataclass(frozen=True, kw_only=True)
class EntryPiece(Piece):
    """`start` counts from the entry's offset. `place` tells entries apart, for the cache."""

    entry: Entry = field(compare=False)
    place: tuple[object, ...]
    all_frames: int

    @property
    def text(self) -> str | None:
        return self.entry.text if self.frames == self.all_frames else None

    @property
    def listed_in(self) -> Path:
        return self.entry.manifest

    def read(self) -> Tensor:
        try:
            with EntryReader(self.entry) as reader:
                return torch.from_numpy(reader.stretch(self.start, self.frames).T)
        except InputError as error:
            raise self.entry.blamed(error) from error


def entry_pieces(entry: Entry, group: str) -> list[Piece]:
    """The whole entry. Times that its file does not bear out are found now, not in training."""
    with EntryReader(entry) as reader:
        info = exact_info(reader)
    if entry.offset:
        with EntryReader(entry) as reader:
            reader.stretch(0, 1)
    if entry.duration and entry.duration - info.seconds > ROUNDING:
        read_entry(entry)
    place, frames = (entry.sources, entry.offset), info.frames
    piece = EntryPiece(
        entry.path, group, info.rate, 0, frames, entry=entry, place=place, all_frames=frames
    )
    return [piece]


def named_speaker(entry: Entry) -> str | None:
    record = entry.record or {}
    spoken = record.get("supervisions")
    for each in (record, *(spoken if isinstance(spoken, list) else ())):
        for key in SPEAKER_KEYS:
            if isinstance(each, dict) and each.get(key) not in (None, ""):
                return str(each[key])
    return None


def speakers(manifest: Manifest, entries: list[Entry]) -> list[str]:
    """As the manifest or Kaldi's utt2spk names them, or else as in a folder of the same files."""
    table = kaldi.companion(manifest.path, "utt2spk")
    named = {key: name for _, key, name in kaldi.rows(table)} if table else {}
    paths = [entry.path.absolute() for entry in entries]
    root = Path(os.path.commonpath({path.parent for path in paths} or {Path()}))
    return [
        named.get(entry.id) or named_speaker(entry) or group_of(path, root)
        for entry, path in zip(entries, paths, strict=True)
    ]


def manifest_pieces(
    path: Path, by_file: bool, pieces_of: Callable[[Entry, str], list[Piece]] = entry_pieces
) -> list[Piece]:
    """A line that is of no use gets a warning, and the rest go on."""
    manifest = Manifest(path)
    lines = list(manifest.entries())
    errors = [entry.error for entry in lines if entry.error]
    entries = [entry for entry in lines if not entry.error and entry.path.exists()]
    absent = Message("no_such_file", "no such file", "check the path")
    errors += [
        entry.blamed(FileError(entry.path, absent))
        for entry in lines
        if not entry.error and not entry.path.exists()
    ]
    groups = [entry.id for entry in entries] if by_file else speakers(manifest, entries)
    pieces = []
    for entry, group in zip(entries, groups, strict=True):
        try:
            pieces += pieces_of(entry, group)
        except InputError as error:
            errors.append(entry.blamed(error))
    if errors and not pieces:
        raise errors[0]
    messages = [error.message.about("left out") for error in errors[:MOST_NAMED]]
    if len(errors) > MOST_NAMED:
        cause = f"{len(errors)} of its {len(lines)} entries are left out"
        messages.append(Message("bad_line", cause, "correct or remove them").about(path))
    for message in messages:
        warnings.warn(message, AudioWarning, stacklevel=2)
    return pieces
