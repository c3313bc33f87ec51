"""The rooms of `data.rooms`: responses as audio or SOFA files, and profiles."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from torch import Tensor

from ddsp_dereverb.acoustics.survey import without_noise
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.from_files import is_profile, read_profile, read_response_file
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.manifests import Entry
from ddsp_dereverb.io.signatures import stored_kind
from ddsp_dereverb.io.sofa import SIGNATURE, read_sofa
from ddsp_dereverb.training.corpus import Corpus, in_split, is_one_group, list_pieces
from ddsp_dereverb.training.manifests import entry_pieces, manifest_pieces, names_manifest
from ddsp_dereverb.training.pieces import Piece, group_of


def is_stored_room(path: Path) -> bool:
    """One that is damaged is still known by its name."""
    return bool(stored_kind(path)) or path.suffix.lower() in (".room", ".sofa")


def read_room(path: Path, measurement: int) -> tuple[Tensor, int]:
    if not is_profile(path):
        return read_response_file(path, measurement)
    room = read_profile(path)
    return without_noise(room.response, room.rate), room.rate


def count_measurements(path: Path) -> int:
    with path.open("rb") as file:
        return read_sofa(path)[2] if file.read(len(SIGNATURE)) == SIGNATURE else 1


@dataclass(frozen=True)
class StoredRoom(Piece):
    """A profile, REW's text, or one measurement of a SOFA file."""

    measurement: int = 1

    def read(self) -> Tensor:
        return read_room(self.path, self.measurement)[0]


def stored_pieces(path: Path, group: str) -> list[Piece]:
    taps, rate = read_room(path, 1)
    first = StoredRoom(path, group, rate, 0, taps.shape[-1])
    return [replace(first, measurement=n + 1) for n in range(count_measurements(path))]


def entry_rooms(entry: Entry, group: str) -> list[Piece]:
    is_stored = is_stored_room(entry.path)
    return stored_pieces(entry.path, group) if is_stored else entry_pieces(entry, group)


class Rooms(Corpus):
    """A single room is split by its spots. One spot is validated on others that are made up."""

    def listed(self, folder: Path, by_file: bool) -> list[Piece]:
        if folder.is_file() and is_stored_room(folder):
            return stored_pieces(folder, folder.stem)
        # A list of nothing but profiles names no audio, by which a manifest is known.
        if names_manifest(folder) or (folder.is_file() and folder.suffix in (".txt", ".lst")):
            return manifest_pieces(folder, by_file, entry_rooms)
        audio, others = [], list[Path]()
        with suppress(FileError):  # that there is no audio
            audio = find_audio([folder], others.extend)
        paths = filter(is_stored_room, others)
        stored = [piece for path in paths for piece in stored_pieces(path, group_of(path, folder))]
        return stored + (list_pieces(folder, by_file) if audio or not stored else [])

    def in_split(self, pieces: list[Piece], split: str) -> list[Piece]:
        if split == "all" or not is_one_group(pieces):
            return in_split(pieces, split)
        spots = [replace(p, group=f"{p.group} {n}") for n, p in enumerate(pieces)]
        if len(spots) > 1:
            return in_split(spots, split)
        return [replace(pieces[0], elsewhere=split == "validation")]
