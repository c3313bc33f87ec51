"""Folders and manifests of audio at mixed rates, in pieces, and split by speaker or room."""

import hashlib
import math
import os
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from ddsp_dereverb.errors import FileError, Message, warn
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.manifests import Entry
from ddsp_dereverb.io.manifests.manifest import one_column
from ddsp_dereverb.training.pieces import (
    Piece,
    Source,
    group_of,
    load,
    names_manifest,
    speakers,
    usable,
    whole,
)

PIECE_SECONDS = 30
HELD_SAMPLES = 2**29
VALIDATION_SHARE = 0.1
LATE_SHARE, SHORTEST_PART_SECONDS = 0.2, 0.1
Folders = str | Sequence[str] | None


def cut_up(piece: Piece) -> list[Piece]:
    """Into 30 s, so that no file has to fit in memory. A remainder under a second is left out."""
    step = PIECE_SECONDS * piece.rate
    starts = range(0, max(piece.frames - piece.rate, 1), step)
    piece = piece if piece.frames <= step else replace(piece, text=None)
    return [replace(piece, start=at, frames=min(step, piece.frames - at)) for at in starts]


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
        first = pieces[0].source
        place = first.manifest if isinstance(first, Entry) else first.parent
        raise FileError(place, Message("one_group", cause, remedy))
    held_out = set(groups[: math.ceil(VALIDATION_SHARE * len(groups))])
    return [piece for piece in pieces if (piece.group in held_out) == (split == "validation")]


def folder_names(folders: Folders) -> list[str]:
    return [folders] if isinstance(folders, str) else list(folders or [])


class Corpus:
    """The `train`, `validation` or `all` split of one or more folders."""

    def __init__(self, folders: Folders, split: str, by_file: bool = False) -> None:
        self.by_file, paths = by_file, map(Path, folder_names(folders))
        self.pieces = [p for path in paths for p in self.in_split(self.listed(path), split)]
        seconds: Counter[str] = Counter()
        for piece in self.pieces:
            seconds[piece.group] += math.ceil(piece.seconds)
        # A group's share grows with the root of its length, so that no voice dominates.
        self.weights = [piece.seconds / math.sqrt(seconds[piece.group]) for piece in self.pieces]
        self.highest_rate = max((piece.rate for piece in self.pieces), default=0)

    def sources(self, place: Path) -> dict[Source, str]:
        """What a folder, a single file or a manifest holds, with the group of each."""
        if not place.exists():
            remedy = "give a folder of audio files, or a manifest"
            raise FileError(place, Message("no_such_folder", "does not exist", remedy))
        if self.is_list(place):
            entries = list((manifest := one_column(place)).entries())
            groups = [x.id for x in entries] if self.by_file else speakers(manifest.path, entries)
            return dict(zip(entries, groups, strict=True))
        name = os.path.relpath if self.by_file else group_of
        return {path: name(path, place) for path in self.files(place)}

    def is_list(self, place: Path) -> bool:
        return names_manifest(place)

    def files(self, place: Path) -> list[Path]:
        return find_audio([place])

    def pieces_of(self, source: Source, group: str) -> list[Piece]:
        return cut_up(whole(source, group))

    def listed(self, place: Path) -> list[Piece]:
        return usable(self.sources(place), self.pieces_of, place)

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

    def weights_at(self, rate: int) -> list[float]:
        """0 for pieces that do not fill most of the band at `rate`, if any others do."""
        least = 0.6 * min(rate, self.highest_rate)
        return [w * (p.rate >= least) for p, w in zip(self.pieces, self.weights, strict=True)]

    def pick(self, rng: random.Random, rate: int = 0) -> Piece:
        return rng.choices(self.pieces, self.weights_at(rate))[0]

    def clips(self, rate: int, total: float = 1, band: int = 0) -> list[tuple[Tensor, float]]:
        """Those of `pick(rng, band)`, up to `HELD_SAMPLES`, with weights that make `total`."""
        drawn = [x for x in zip(self.pieces, self.weights_at(band), strict=True) if x[1]]
        random.Random(0).shuffle(drawn)
        clips, samples = list[tuple[Tensor, float]](), 0
        for piece, weight in drawn:
            if samples > HELD_SAMPLES:
                cause = f"only {len(clips)} of {len(drawn)} pieces fit the device at {rate} Hz"
                warn(Message("too_much_data", cause, "data.on_device=false trains on all"))
                break
            try:
                # Past the cache, since it is read only once.
                clip = load.__wrapped__(piece, rate, 1)  # type: ignore[attr-defined]
            except FileError as error:
                warn(error.message.about("left out"))
                continue
            clips += [(clip, weight)] * bool(clip.any())
            samples += clip.numel()
        held = sum(weight for _, weight in clips)
        return [(clip, total * weight / held) for clip, weight in clips]

    def sound(self, rng: random.Random, rate: int) -> Tensor:
        return load(self.pick(rng), rate)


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
