"""A user's own files for `evaluate`: each once, whole, and by name."""

import warnings
from dataclasses import dataclass
from pathlib import Path

from omegaconf import DictConfig

from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import AudioWarning, FileError, InputError, Message
from ddsp_dereverb.from_files import calibrate_file
from ddsp_dereverb.io.audio import read_audio
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.manifests import Entry, read_entry, read_manifest
from ddsp_dereverb.io.saved.rooms import load_room
from ddsp_dereverb.limits import HIGHEST_RATE, LOWEST_RATE, RATES
from ddsp_dereverb.metrics.intrusive import align
from ddsp_dereverb.training.corpus import Corpus, folder_names
from ddsp_dereverb.training.data import Batch
from ddsp_dereverb.training.manifests import EntryPiece, names_manifest
from ddsp_dereverb.training.scenes.paired import Paired, dry_partner, reverberant_folders

# Settings that shape mixed scenes, and have no bearing on whole files.
FOR_SCENES = ("seconds", "takes", *Paired.unused)


def is_own(data: DictConfig) -> bool:
    """Whether `data` names recordings, and not a recipe for scenes."""
    return "folder" in data or str(data.scene.get("_target_")).endswith(".Paired")


def warn(message: Message) -> None:
    warnings.warn(message, AudioWarning, stacklevel=3)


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

    files: list[Path | Entry]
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
        if data.rate is not None and not (
            isinstance(data.rate, int) and LOWEST_RATE <= data.rate <= HIGHEST_RATE
        ):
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
        for folder in folders:
            if not Path(folder).exists():
                cause = "does not exist"
                remedy = "give a folder of audio files, or a manifest"
                raise FileError(folder, Message("no_such_folder", cause, remedy))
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


def whole_files(folders: list[str], split: str) -> list[Path | Entry]:
    if split != "all":
        firsts = (p for p in Corpus(folders, split, by_file=True).pieces if not p.start)
        return [p.entry if isinstance(p, EntryPiece) else p.path for p in firsts]
    manifests = [folder for folder in folders if names_manifest(Path(folder))]
    files = find_audio(folder for folder in folders if folder not in manifests)
    return [*files, *(entry for path in manifests for entry in read_manifest(path))]


def warn_of_spare(files: list[Path], dry_folders: list[Path]) -> None:
    names = {path.stem for path in files}
    for path in find_audio(folder for folder in dry_folders if folder.exists()):
        if path.stem not in names:
            cause = "has no namesake in reverberant/, so it is not scored"
            warn(Message("no_namesake", cause, "add one, or move it away").about(path))
