"""Folders and manifests of audio at mixed rates, in pieces, and split by speaker or room."""

import hashlib
import math
import os
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.audio import exact_info, pass_on_warnings
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.reader import AudioReader
from ddsp_dereverb.training.manifests import manifest_pieces, names_manifest
from ddsp_dereverb.training.pieces import Piece, group_of
from ddsp_dereverb.training.pieces import load as load

PIECE_SECONDS = 30
VALIDATION_SHARE = 0.1
LATE_SHARE, SHORTEST_PART_SECONDS = 0.2, 0.1
Folders = str | Sequence[str] | None


def cut_up(whole: Piece) -> list[Piece]:
    """Into 30 s, so that no file has to fit in memory. A remainder under a second is left out."""
    step, starts_before = PIECE_SECONDS * whole.rate, max(whole.frames - whole.rate, 1)
    starts = range(0, starts_before, step)
    return [replace(whole, start=at, frames=min(step, whole.frames - at)) for at in starts]


def file_piece(path: Path, group: str) -> Piece:
    with AudioReader(path) as reader:
        info = exact_info(reader)
    pass_on_warnings(reader)
    return Piece(path, group, info.rate, 0, info.frames)


def list_pieces(folder: Path, by_file: bool) -> list[Piece]:
    """Those of a folder, a single file or a manifest."""
    if not folder.exists():
        remedy = "give a folder of audio files, or a manifest"
        raise FileError(folder, Message("no_such_folder", "does not exist", remedy))
    if names_manifest(folder):
        wholes = manifest_pieces(folder, by_file)
    else:
        wholes = [
            file_piece(path, os.path.relpath(path, folder) if by_file else group_of(path, folder))
            for path in find_audio([folder])
        ]
    if not wholes:
        cause = "holds no audio files"
        remedy = "give a folder with WAV, FLAC or Ogg files"
        raise FileError(folder, Message("no_audio_files", cause, remedy))
    return [piece for whole in wholes for piece in cut_up(whole)]


def is_one_group(pieces: list[Piece]) -> bool:
    return len({piece.group for piece in pieces}) == 1


def in_split(pieces: list[Piece], split: str) -> list[Piece]:
    """Whole groups go to `validation`, chosen by a hash of their name, and the rest to `train`."""
    if split == "all":
        return pieces
    groups = sorted({p.group for p in pieces}, key=lambda g: hashlib.sha256(g.encode()).digest())
    if len(groups) == 1:
        cause = "holds one speaker or source, so none is left to validate on"
        remedy = "put at least two in sub-folders of their own, or name each line's speaker"
        raise FileError(pieces[0].listed_in, Message("one_group", cause, remedy))
    held_out = set(groups[: math.ceil(VALIDATION_SHARE * len(groups))])
    return [piece for piece in pieces if (piece.group in held_out) == (split == "validation")]


def folder_names(folders: Folders) -> list[str]:
    return [folders] if isinstance(folders, str) else list(folders or [])


class Corpus:
    """The `train`, `validation` or `all` split of one or more folders."""

    def __init__(self, folders: Folders, split: str, by_file: bool = False) -> None:
        names = folder_names(folders)
        self.pieces = [
            p for name in names for p in self.in_split(self.listed(Path(name), by_file), split)
        ]
        seconds: Counter[str] = Counter()
        for piece in self.pieces:
            seconds[piece.group] += math.ceil(piece.seconds)
        # A group's share grows with the root of its length, so that no voice dominates.
        self.weights = [piece.seconds / math.sqrt(seconds[piece.group]) for piece in self.pieces]
        self.highest_rate = max((piece.rate for piece in self.pieces), default=0)

    def listed(self, folder: Path, by_file: bool) -> list[Piece]:
        return list_pieces(folder, by_file)

    def in_split(self, pieces: list[Piece], split: str) -> list[Piece]:
        return in_split(pieces, split)

    def add(self, other: "Corpus", share: float) -> None:
        """Take in the pieces of `other`, to be picked that share of the time."""
        scale = share / (1 - share) * sum(self.weights) / sum(other.weights) if self else 1
        self.pieces += other.pieces
        self.weights += [scale * weight for weight in other.weights]
        self.highest_rate = max(self.highest_rate, other.highest_rate)

    def __bool__(self) -> bool:
        return bool(self.pieces)

    def pick(self, rng: random.Random, rate: int = 0) -> Piece:
        """A random piece, of those that fill most of the band at `rate` if there are any."""
        least = 0.6 * min(rate, self.highest_rate)
        weights = [w * (p.rate >= least) for p, w in zip(self.pieces, self.weights, strict=True)]
        return rng.choices(self.pieces, weights)[0]


def split_in_time(pieces: list[Piece], split: str) -> list[Piece]:
    """The last fifth of the sound goes to `validation`, and the rest to `train`."""
    if split == "all":
        return pieces
    kept, seconds = [], (1 - LATE_SHARE) * sum(piece.seconds for piece in pieces)
    for piece in pieces:
        early = min(max(round(seconds * piece.rate), 0), piece.frames)
        if min(early, piece.frames - early) < SHORTEST_PART_SECONDS * piece.rate:
            early = piece.frames * (2 * early > piece.frames)
        start, frames = (0, early) if split == "train" else (early, piece.frames - early)
        kept += [replace(piece, start=piece.start + start, frames=frames)] * bool(frames)
        seconds -= piece.seconds
    return kept or pieces


class Noises(Corpus):
    """A single noise, such as that of one room, is validated on a later stretch of it."""

    def in_split(self, pieces: list[Piece], split: str) -> list[Piece]:
        return (split_in_time if is_one_group(pieces) else in_split)(pieces, split)
