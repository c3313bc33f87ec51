"""The rooms of `data.rooms`: responses as audio or SOFA files, and profiles."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from torch import Tensor

from ddsp_dereverb.acoustics.survey import without_noise
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.from_files import is_profile, read_profile, read_response_file
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.manifests.entry import file_of
from ddsp_dereverb.io.signatures import stored_kind
from ddsp_dereverb.io.sofa import SIGNATURE, read_sofa
from ddsp_dereverb.training.corpus import Corpus, in_split, is_one_group
from ddsp_dereverb.training.pieces import Piece, Source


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

    def in_split(self, pieces: list[Piece], split: str) -> list[Piece]:
        if split == "all" or not is_one_group(pieces):
            return in_split(pieces, split)
        spots = [replace(p, group=f"{p.group} {n}") for n, p in enumerate(pieces)]
        if len(spots) > 1:
            return in_split(spots, split)
        return [replace(pieces[0], elsewhere=split == "validation")]
