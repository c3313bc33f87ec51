"""What `evaluate` scores: seeded scenes, or a user's own files, each once and whole."""

import random
from dataclasses import dataclass, replace
from pathlib import Path

from omegaconf import DictConfig
from torch import Tensor

from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.errors import InputError, Message, warn
from ddsp_dereverb.from_files import calibrate_file
from ddsp_dereverb.io.audio import read_audio
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.manifests import Entry, read_entry
from ddsp_dereverb.io.saved.rooms import load_room
from ddsp_dereverb.limits import RATES
from ddsp_dereverb.metrics.intrusive import align
from ddsp_dereverb.training.corpus import Corpus, folder_names
from ddsp_dereverb.training.data import Batches, is_rate, make_batches
from ddsp_dereverb.training.pieces import Piece, Source, load
from ddsp_dereverb.training.scenes import Calibrated, LiveTalker
from ddsp_dereverb.training.scenes.paired import Paired, dry_partner, reverberant_folders
from ddsp_dereverb.training.sources import Sources, at_level
from ddsp_dereverb.training.task import Batch

# More than a scene's closing fade.
MARGIN_SECONDS = 0.05
# Settings that shape mixed scenes, and have no bearing on whole files.
FOR_SCENES = ("seconds", "takes", *Paired.unused)


def is_own(data: DictConfig) -> bool:
    """Whether `data` names recordings, and not a recipe for scenes."""
    return "folder" in data or str(data.scene.get("_target_")).endswith(".Paired")


def own_room(config: DictConfig) -> Room | None:
    scene = dict(config.data.get("scene") or {})
    scene.pop("_target_", None)
    if scene.get("measured") == 1:  # as `compare` asks, and as real recordings are
        del scene["measured"]
    recorded, played = scene.pop("recorded", None), scene.pop("played", None)
    if scene:
        cause = f"nothing reads the setting data.scene.{next(iter(scene))!s}"
        raise InputError(Message("unused", cause, "remove it"))
    if (recorded is None) != (played is None) or (recorded and config.get("room")):
        remedy = "give either room, or both data.scene.recorded and data.scene.played"
        raise InputError(Message("bad_setting", "the room is given twice, or only in part", remedy))
    if recorded:
        return calibrate_file(recorded, played)
    return load_room(config.room) if config.get("room") else None


@dataclass
class Recordings:
    """`files` with their dry versions if `paired`, at `rate` or else at their own."""

    files: list[Source]
    paired: bool
    rate: int | None
    room: Room | None

    @classmethod
    def of(cls, config: DictConfig) -> "Recordings":
        data, paired = config.data, "folder" not in config.data
        key = "pairs" if paired else "folder"
        if not data.get(key):
            cause = "no recordings were given"
            raise InputError(Message("needs_recordings", cause, f"set data.{key}=DIR"))
        if data.rate is not None and not is_rate(data.rate):
            cause = f"data.rate is {data.rate}"
            raise InputError(Message("bad_rate", cause, f"give one rate from {RATES}, or null"))
        unused = [f"data.{name}" for name in FOR_SCENES if data.get(name)]
        for name in unused + ["scenes"] * bool(config.scenes):
            cause = f"{name} is not used, since every file is scored once and whole"
            warn(Message("unused", cause, "leave it out"))
        if not paired and data.get("pairs"):
            cause = "data.pairs is not used beside data.folder"
            warn(Message("unused", cause, "use data=paired for dry versions"))
        folders = reverberant_folders(data.pairs) if paired else folder_names(data.folder)
        files = whole_files(folders, config.split)
        if paired and config.split == "all":
            paths = [file for file in files if isinstance(file, Path)]
            warn_of_spare(paths, [Path(folder).with_name("dry") for folder in folders])
        return cls(files, paired, data.rate, own_room(config))

    def label(self, index: int) -> dict[str, str]:
        file = self.files[index]
        if isinstance(file, Entry):
            return {"file": str(file.path), "id": file.id}
        return {"file": str(file)}

    @property
    def count(self) -> int:
        return len(self.files)

    @property
    def has_text(self) -> bool:
        return any(isinstance(file, Entry) and file.text for file in self.files)

    def __getitem__(self, index: int) -> Batch:
        file = self.files[index]
        heard, native = read_entry(file) if isinstance(file, Entry) else read_audio(file)
        rate = self.rate or native
        heard = resample(heard, native, rate)
        batch: Batch = {"input": heard[None], "rate": rate, "room": self.room}
        if isinstance(file, Entry):
            batch["text"] = file.text
        elif self.paired:
            dry = resample(*read_audio(dry_partner(file)), rate)
            dry = dry if len(dry) == len(heard) else dry[:1].expand(len(heard), -1)
            batch["target"] = align(heard, dry, rate)[None]
        return batch


def whole_files(folders: list[str], split: str) -> list[Source]:
    if split != "all":
        return [p.source for p in Corpus(folders, split, by_file=True).pieces if not p.start]
    lister = Corpus(None, split, by_file=True)
    return list(dict.fromkeys(x for folder in folders for x in lister.sources(Path(folder))))


def warn_of_spare(files: list[Path], dry_folders: list[Path]) -> None:
    names = {path.stem for path in files}
    for path in find_audio(folder for folder in dry_folders if folder.exists()):
        if path.stem not in names:
            cause = "has no namesake in reverberant/, so it is not scored"
            warn(Message("no_namesake", cause, "add one, or move it away").about(path))


@dataclass(kw_only=True)
class OneUtterance(Sources):
    utterance: Piece

    def voice(self, seconds: float, rate: int, rng: random.Random) -> Tensor:
        return fit_length(at_level(load(self.utterance, rate)[:1], -26), round(seconds * rate))


@dataclass
class Scenes:
    """Where there are `utterances`, each scene holds one whole, so that its transcript applies."""

    batches: Batches
    count: int
    utterances: list[Piece]

    def label(self, index: int) -> dict[str, str]:
        pieces = self.utterances
        return {"file": str(pieces[index % len(pieces)].path)} if pieces else {}

    def __getitem__(self, index: int) -> Batch:
        batches = replace(self.batches, size=1)
        if not self.utterances:
            return batches[index]
        piece = self.utterances[index % len(self.utterances)]
        batches.sources = OneUtterance(**vars(batches.sources), utterance=piece)
        batches.seconds = piece.seconds + MARGIN_SECONDS + batches.scene.ring_out  # type: ignore[attr-defined]
        return batches[index] | {"text": piece.text}


Items = Recordings | Scenes


def make_scenes(config: DictConfig, reads_text: bool) -> Scenes:
    whole = config.data.seconds is None
    data = DictConfig({**config.data, "seconds": 1.0}) if whole else config.data
    batches = make_batches(data, config.split, config.seed, 0)
    scene, pieces = batches.scene, batches.sources.speech.pieces[:]
    if not whole:
        if reads_text and any(piece.text for piece in pieces):
            cause = "scenes hold excerpts, so the manifest's transcripts are not used"
            warn(Message("unused", cause, "give data.seconds=null for whole utterances"))
        return Scenes(batches, config.scenes, [])
    if not (isinstance(scene, LiveTalker) or (isinstance(scene, Calibrated) and not scene.drums)):
        remedy = "set data.seconds, or use data=calibrated without drums, live_talker or own_room"
        raise InputError(
            Message("bad_setting", "these scenes cannot hold whole utterances", remedy)
        )
    if not pieces:
        cause = "data.seconds=null takes whole utterances, and there are none"
        raise InputError(Message("bad_setting", cause, "give data.speech"))
    random.Random(config.seed).shuffle(pieces)
    return Scenes(batches, len(pieces) if config.scenes is None else config.scenes, pieces)
