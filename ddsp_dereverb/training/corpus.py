"""Folders and manifests of audio at mixed rates, in pieces, and split by speaker or room."""

import hashlib
import math
import os
import random
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path

import cachetools
import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from ddsp_dereverb.acoustics.survey import without_noise
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import FileError, InputError, Message, describe, warn
from ddsp_dereverb.from_files import is_profile, read_profile, read_response_file
from ddsp_dereverb.io.audio import exact_info, pass_on_warnings
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES, FLOAT_BITS
from ddsp_dereverb.io.manifests import Entry, is_manifest, kaldi, open_audio, read_entry
from ddsp_dereverb.io.manifests.entry import file_of
from ddsp_dereverb.io.manifests.manifest import one_column
from ddsp_dereverb.io.measurements import SIGNATURE, read_sofa, stored_kind
from ddsp_dereverb.training.settings import as_names

CACHE_BYTES = 2**32
MOST_NAMED = 10
# Seconds by which a manifest's rounded duration may miss that of the audio.
ROUNDING = 0.05
PIECE_SECONDS = 30
HELD_SAMPLES = 2**29
VALIDATION_SHARE = 0.1
LATE_SHARE, SHORTEST_PART_SECONDS = 0.2, 0.1
Source = Path | Entry
Folders = str | Sequence[str] | None


@dataclass(frozen=True)
class Piece:
    """A stretch of a file or of a manifest's entry, with its `text` if that is known.

    `elsewhere` marks a response that is to be heard from another spot. `version` tells
    caches the file from one that had its name before.
    """

    source: Source
    group: str
    rate: int
    start: int
    frames: int
    text: str | None = None
    elsewhere: bool = False
    version: int = 0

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
        raise FileError(piece.path, "cut_short", "is cut short", "remove it from the data")
    return resample(audio, piece.rate, rate).contiguous()


def group_of(path: Path, folder: Path) -> str:
    """The speaker or room: the first sub-folder, or else the name up to `-` or `_pos`."""
    parts = Path(os.path.relpath(path, folder)).parts
    return parts[0] if len(parts) > 1 else re.split(r"-|_pos", path.stem)[0]


def named_speaker(entry: Entry) -> str | None:
    record = entry.record or {}
    spoken = record.get("supervisions")
    places = [record, *spoken] if isinstance(spoken, list) else [record]
    names = (x.get(key) for x in places if isinstance(x, dict) for key in ("speaker", "speaker_id"))
    return next((str(name) for name in names if name not in (None, "")), None)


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


class Corpus:
    """The `train`, `validation` or `all` split of one or more folders."""

    def __init__(self, folders: Folders = None, split: str = "all", by_file: bool = False) -> None:
        self.by_file, self.pieces = by_file, list[Piece]()
        for pieces in map(self.listed, map(Path, as_names(folders))):
            self.pieces += pieces if split == "all" else self.in_split(pieces, split)
        seconds: Counter[str] = Counter()
        for piece in self.pieces:
            seconds[piece.group] += math.ceil(piece.seconds)
        # A group's share grows with the root of its length, so that no voice dominates.
        self.weights = [piece.seconds / math.sqrt(seconds[piece.group]) for piece in self.pieces]
        self.summed_weights: dict[int, list[float]] = {}
        self.highest_rate = max((piece.rate for piece in self.pieces), default=0)

    def is_list(self, place: Path) -> bool:
        """Whether it is a manifest, as a Kaldi data folder is too."""
        if place.is_dir() or place.name in ("segments", "segments.gz"):
            folder = place if place.is_dir() else place.parent
            return bool(kaldi.companion(folder / kaldi.SCP, kaldi.SCP))
        return place.suffix.lower() not in AUDIO_SUFFIXES and is_manifest(place)

    def files(self, place: Path) -> list[Path]:
        return find_audio([place])

    def sources(self, place: Path) -> dict[Source, str]:
        """What a folder, a single file or a manifest holds, with the group of each."""
        if not place.exists():
            remedy = "give a folder of audio files, or a manifest"
            raise FileError(place, "no_such_folder", "does not exist", remedy)
        if self.is_list(place):
            entries = list((manifest := one_column(place)).entries())
            groups = [x.id for x in entries] if self.by_file else speakers(manifest.path, entries)
            return dict(zip(entries, groups, strict=True))
        name = os.path.relpath if self.by_file else group_of
        return {path: name(path, place) for path in self.files(place)}

    def pieces_of(self, source: Source, group: str) -> list[Piece]:
        """Of 30 s, so that no file has to fit in memory. A remainder under a second is left out."""
        piece = whole(source, group)
        step = PIECE_SECONDS * piece.rate
        starts = range(0, max(piece.frames - piece.rate, 1), step)
        piece = piece if piece.frames <= step else replace(piece, text=None)
        return [replace(piece, start=at, frames=min(step, piece.frames - at)) for at in starts]

    def listed(self, place: Path) -> list[Piece]:
        """A file or a line that is of no use gets a warning, and the rest go on."""
        groups, pieces, problems = self.sources(place), [], []
        for source, group in groups.items():
            try:
                found, version = self.pieces_of(source, group), file_of(source).stat().st_mtime_ns
                pieces += [replace(piece, version=version) for piece in found]
            except (InputError, OSError) as error:
                named = source.blamed(error) if isinstance(source, Entry) else error
                problems.append(describe(named, file_of(source)))
        if not pieces:
            empty = Message("no_audio_files", "holds no audio files", "give WAV, FLAC or Ogg files")
            raise InputError(problems[0] if problems else empty.about(place))
        for problem in problems[:MOST_NAMED]:
            warn(problem.about("left out"))
        if len(problems) > MOST_NAMED:
            cause = f"{len(problems)} of its {len(groups)} entries are left out"
            warn(Message("bad_line", cause, "correct or remove them").about(place))
        return pieces

    def in_split(self, pieces: list[Piece], split: str) -> list[Piece]:
        """Whole groups, chosen by a hash of their name, go to `validation`. The rest train."""
        names = {piece.group for piece in pieces}
        if len(names) == 1:
            return self.split_one_group(pieces, split)
        groups = sorted(names, key=lambda name: hashlib.sha256(name.encode()).digest())
        held_out = set(groups[: math.ceil(VALIDATION_SHARE * len(groups))])
        return [piece for piece in pieces if (piece.group in held_out) == (split == "validation")]

    def split_one_group(self, pieces: list[Piece], split: str) -> list[Piece]:
        cause = "holds one speaker or source, so none is left to validate on"
        remedy = "put at least two in sub-folders of their own, or name each line's speaker"
        first = pieces[0].source
        place = first.manifest if isinstance(first, Entry) else first.parent
        raise FileError(place, "one_group", cause, remedy)

    def add(self, other: "Corpus", share: float) -> None:
        """Take in the pieces of `other`, to be picked that share of the time."""
        scale = share / (1 - share) * sum(self.weights) / sum(other.weights) if self else 1
        self.pieces += other.pieces
        self.weights += [scale * weight for weight in other.weights]
        self.highest_rate = max(self.highest_rate, other.highest_rate)
        self.summed_weights.clear()

    def __bool__(self) -> bool:
        return bool(self.pieces)

    def weights_at(self, rate: int) -> list[float]:
        """0 for pieces that do not fill most of the band at `rate`, if any others do."""
        least = 0.6 * min(rate, self.highest_rate)
        return [w * (p.rate >= least) for p, w in zip(self.pieces, self.weights, strict=True)]

    def pick(self, rng: random.Random, rate: int = 0) -> Piece:
        if rate not in self.summed_weights:  # or each pick would go through the whole corpus
            self.summed_weights[rate] = list(accumulate(self.weights_at(rate)))
        return rng.choices(self.pieces, cum_weights=self.summed_weights[rate])[0]

    def clips(self, rate: int, total: float = 1, band: int = 0) -> list[tuple[Tensor, float]]:
        """Those of `pick(rng, band)`, up to `HELD_SAMPLES`, with weights that make `total`."""
        drawn = [x for x in zip(self.pieces, self.weights_at(band), strict=True) if x[1]]
        random.Random(0).shuffle(drawn)
        clips, samples = list[tuple[Tensor, float]](), 0
        for piece, weight in drawn:
            if samples > HELD_SAMPLES:
                cause = f"only {len(clips)} of {len(drawn)} pieces fit the device at {rate} Hz"
                warn("too_much_data", cause, "data.on_device=false trains on all")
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


class Noises(Corpus):
    """A single noise, such as that of one room, is validated on its last fifth."""

    def split_one_group(self, pieces: list[Piece], split: str) -> list[Piece]:
        kept, seconds = [], (1 - LATE_SHARE) * sum(piece.seconds for piece in pieces)
        for piece in pieces:
            early = min(max(round(seconds * piece.rate), 0), piece.frames)
            if min(early, piece.frames - early) < SHORTEST_PART_SECONDS * piece.rate:
                early = piece.frames * (2 * early > piece.frames)
            start, frames = (0, early) if split == "train" else (early, piece.frames - early)
            kept += [replace(piece, start=piece.start + start, frames=frames)] * bool(frames)
            seconds -= piece.seconds
        return kept or pieces


def is_stored_room(path: Path) -> bool:
    """One that is damaged is still known by its name."""
    return bool(stored_kind(path)) or path.suffix.lower() in (".room", ".sofa")


def read_room(path: Path, measurement: int) -> tuple[Tensor, int]:
    if not is_profile(path):
        return read_response_file(path, measurement)
    room = read_profile(path)
    return without_noise(room.response, room.rate), room.rate


@dataclass(frozen=True)
class StoredRoom(Piece):
    """A profile, REW's text, or one measurement of a SOFA file."""

    measurement: int = 1

    def read(self) -> Tensor:
        return read_room(self.path, self.measurement)[0]


class Rooms(Corpus):
    """A single room is split by its spots. One spot is validated on others that are made up."""

    def is_list(self, place: Path) -> bool:
        # A list of nothing but profiles names no audio, by which a manifest is known.
        if place.is_file() and is_stored_room(place):
            return False
        return super().is_list(place) or (place.is_file() and place.suffix in (".txt", ".lst"))

    def files(self, place: Path) -> list[Path]:
        audio, others = [], list[Path]()
        with suppress(FileError):  # that there is no audio
            audio = find_audio([place], others.extend)
        return [*filter(is_stored_room, others), *audio]

    def pieces_of(self, source: Source, group: str) -> list[Piece]:
        if not is_stored_room(path := file_of(source)):
            return super().pieces_of(source, group)
        taps, rate = read_room(path, 1)
        with path.open("rb") as file:
            count = read_sofa(path)[2] if file.read(len(SIGNATURE)) == SIGNATURE else 1
        first = StoredRoom(source, group, rate, 0, taps.shape[-1])
        return [replace(first, measurement=n + 1) for n in range(count)]

    def split_one_group(self, pieces: list[Piece], split: str) -> list[Piece]:
        if len(pieces) == 1:
            return [replace(pieces[0], elsewhere=split == "validation")]
        spots = [replace(piece, group=f"{piece.group} {n}") for n, piece in enumerate(pieces)]
        return self.in_split(spots, split)
