"""Folders of audio at mixed rates, read piece by piece, and split by speaker or room."""

import hashlib
import math
import os
import random
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import cachetools
import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.audio import exact_info, pass_on_warnings
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.reader import AudioReader, read_stretch

PIECE_SECONDS = 30
CACHE_BYTES = 2**32
VALIDATION_SHARE = 0.1
Folders = str | Sequence[str] | None


@dataclass(frozen=True)
class Piece:
    """At most 30 s of a file, so that no file has to fit in memory."""

    path: Path
    group: str
    rate: int
    start: int
    frames: int

    @property
    def seconds(self) -> float:
        return self.frames / self.rate


@cachetools.cached(cachetools.LRUCache(CACHE_BYTES, lambda audio: audio.nbytes))
def load(piece: Piece, rate: int) -> Tensor:
    """`(channel, time)` audio of two channels at most. It is cached: do not change it in place."""
    samples = read_stretch(piece.path, piece.start, piece.frames)
    audio = torch.from_numpy(samples[:, :2].T.copy())
    if not audio.numel():
        raise FileError(piece.path, Message("cut_short", "is cut short", "remove it from the data"))
    return resample(audio, piece.rate, rate).contiguous()


def group_of(path: Path, folder: Path) -> str:
    """The speaker or room: the first sub-folder, or else the name up to `-` or `_pos`."""
    parts = Path(os.path.relpath(path, folder)).parts
    return parts[0] if len(parts) > 1 else re.split(r"-|_pos", path.stem)[0]


def list_pieces(folder: Path, by_file: bool) -> list[Piece]:
    if not folder.exists():
        cause = "does not exist"
        raise FileError(folder, Message("no_such_folder", cause, "give a folder of audio files"))
    pieces = []
    for path in find_audio([folder]):
        with AudioReader(path) as reader:
            info = exact_info(reader)
        pass_on_warnings(reader)
        group = os.path.relpath(path, folder) if by_file else group_of(path, folder)
        step = PIECE_SECONDS * info.rate
        # A remainder under a second is left out unless it is the whole file.
        for start in range(0, max(info.frames - info.rate, 1), step):
            pieces.append(Piece(path, group, info.rate, start, min(step, info.frames - start)))
    if not pieces:
        cause = "holds no audio files"
        remedy = "give a folder with WAV, FLAC or Ogg files"
        raise FileError(folder, Message("no_audio_files", cause, remedy))
    return pieces


def in_split(pieces: list[Piece], split: str) -> list[Piece]:
    """Whole groups go to `validation`, chosen by a hash of their name, and the rest to `train`."""
    if split == "all":
        return pieces
    groups = sorted({p.group for p in pieces}, key=lambda g: hashlib.sha256(g.encode()).digest())
    if len(groups) == 1:
        cause = "holds one speaker or room, so none is left to validate on"
        remedy = "put at least two in sub-folders of their own"
        raise FileError(pieces[0].path.parent, Message("one_group", cause, remedy))
    held_out = set(groups[: math.ceil(VALIDATION_SHARE * len(groups))])
    return [piece for piece in pieces if (piece.group in held_out) == (split == "validation")]


def folder_names(folders: Folders) -> list[str]:
    return [folders] if isinstance(folders, str) else list(folders or [])


class Corpus:
    """The `train`, `validation` or `all` split of one or more folders."""

    def __init__(self, folders: Folders, split: str, by_file: bool = False) -> None:
        names = folder_names(folders)
        self.pieces = [
            p for name in names for p in in_split(list_pieces(Path(name), by_file), split)
        ]
        seconds: Counter[str] = Counter()
        for piece in self.pieces:
            seconds[piece.group] += math.ceil(piece.seconds)
        # A group's share grows with the root of its length, so that no voice dominates.
        self.weights = [piece.seconds / math.sqrt(seconds[piece.group]) for piece in self.pieces]
        self.highest_rate = max((piece.rate for piece in self.pieces), default=0)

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
