"""A user's own pairs of reverberant and dry recordings."""

import glob
import random
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.errors import FileError, InputError, Message
from ddsp_dereverb.from_files import measure_file
from ddsp_dereverb.io.audio import audio_info, read_audio
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
from ddsp_dereverb.metrics.intrusive import align
from ddsp_dereverb.training.corpus import Folders, folder_names
from ddsp_dereverb.training.pieces import load
from ddsp_dereverb.training.scenes.base import Item
from ddsp_dereverb.training.sources import Sources, excerpt


@dataclass
class Paired:
    """A user's own recordings: `reverberant/NAME` and `dry/NAME` in the folder `data.pairs`.

    To tune decay and epsilon, `recorded` and `played` name the files of one sweep in that room.
    With `reverse`, the dry sound is the input and the take the target, for a model of the room.
    """

    unused = ("speech", "extra_speech", "rooms", "backgrounds", "drums", "noises")

    recorded: str | None = None
    played: str | None = None
    reverse: bool = False

    def __post_init__(self) -> None:
        if (self.recorded is None) != (self.played is None):
            remedy = "give both data.scene.recorded and data.scene.played, or neither"
            raise InputError(Message("bad_setting", "the sweep is given only in part", remedy))
        files = {"recorded": self.recorded, "played": self.played}
        self.sweeps = {name: read_audio(path) for name, path in files.items() if path}
        if self.recorded:
            measure_file(self.recorded, self.played)  # refuses a recording of another sweep

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        if not sources.pairs:
            cause = "no paired recordings were given"
            raise InputError(Message("needs_recordings", cause, "set data.pairs=DIR"))
        piece = sources.pairs.pick(rng)
        partner = dry_partner(piece.path)
        ratio = audio_info(partner).rate / piece.rate
        start, frames, native = (round(ratio * n) for n in (piece.start, piece.frames, piece.rate))
        dry = load(replace(piece, source=partner, rate=native, start=start, frames=frames), rate)
        heard = load(piece, rate)[:1]
        pair = torch.cat([heard, align(heard, dry[:1], rate)])
        pair = excerpt(pair, round(seconds * rate), rate, rng, gap=0.5)
        if self.reverse:  # at their own levels, which belong to the room
            return {"input": pair[1:], "target": pair[:1]}
        pair = pair[:, None] * 0.05 / (rms(pair[:, None]) + 1e-9)
        sweeps = {name: resample(x[:1], native, rate) for name, (x, native) in self.sweeps.items()}
        return {"input": pair[0], "target": pair[1]} | sweeps


def reverberant_folders(pairs: Folders) -> list[str]:
    for path in filter(Path.is_file, map(Path, folder_names(pairs))):
        remedy = "give a folder that holds reverberant/ and dry/"
        raise FileError(path, Message("no_such_folder", "is a file, and names no pairs", remedy))
    return [str(Path(folder, "reverberant")) for folder in folder_names(pairs)]


def dry_partner(path: Path) -> Path:
    """The file of the same name in `dry/`, or the only one there in another format."""
    parts = list(path.parts)
    parts[len(parts) - 1 - parts[::-1].index("reverberant")] = "dry"
    twin = Path(*parts)
    if twin.is_file():
        return twin
    others = [p for p in twin.parent.glob(f"{glob.escape(twin.stem)}.*") if p.stem == twin.stem]
    others = [other for other in others if other.suffix.lower() in AUDIO_SUFFIXES]
    if len(others) != 1:
        raise FileError(path, Message("needs_dry", "has no dry version", f"put it at {twin}"))
    return others[0]
