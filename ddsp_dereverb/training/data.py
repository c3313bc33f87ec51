"""Batches mixed on the fly. Each depends only on the seed and its number."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from torch.utils.data import Dataset

from ddsp_dereverb.errors import FileError, InputError, bad_setting, warn
from ddsp_dereverb.limits import HIGHEST_RATE, LOWEST_RATE, RATES
from ddsp_dereverb.training.corpus import Corpus, Noises, Rooms
from ddsp_dereverb.training.mixer import SceneMixer
from ddsp_dereverb.training.pauses import Pauses
from ddsp_dereverb.training.scenes import Everyday
from ddsp_dereverb.training.scenes.calibrated import dry_partner, reverberant_folders
from ddsp_dereverb.training.scenes.reverberant import Item, Scene
from ddsp_dereverb.training.settings import COUNT, Number
from ddsp_dereverb.training.sources import Sources
from ddsp_dereverb.training.targets import build

# How often an item is drawn before the damage to its files is taken for that of all.
ATTEMPTS = 20
Batch = dict[str, Any]


@dataclass
class Batches(Dataset[Batch]):
    """The batch of any number, with `count` to an epoch. They take the given rates in turn."""

    scene: Scene
    sources: Sources
    rates: Sequence[int]
    seconds: float
    size: int
    seed: str
    count: int

    def __len__(self) -> int:
        return self.count

    def item(self, rate: int, rng: random.Random) -> Item:
        """Damage within a file shows only when that part is read."""
        for _ in range(ATTEMPTS):
            try:
                return self.scene(self.sources, self.seconds, rate, rng)
            except FileError as error:
                warn(error.message.about("left out"))
        return self.scene(self.sources, self.seconds, rate, rng)

    def __getitem__(self, number: int) -> Batch:
        rate = self.rates[number % len(self.rates)]
        seeds = [f"{self.seed} {number} {n}" for n in range(self.size)]
        items = [self.item(rate, random.Random(seed)) for seed in seeds]
        return {"rate": rate} | {key: torch.stack([i[key] for i in items]) for key in items[0]}


class MixedBatches(Batches):
    """Those of an `Everyday` scene, from a `SceneMixer` for each rate."""

    def mix_on(self, device: torch.device) -> None:
        of, self.device, self.mixers = self.sources, device, {}
        for rate in set(self.rates):
            noises = of.noises.clips(rate, 0.68) + of.backgrounds.clips(rate, 0.32)
            clips = of.speech.clips(rate, band=rate), noises, of.rooms.clips(rate)
            self.mixers[rate] = SceneMixer(rate, *clips, of.augment, **vars(self.scene)).to(device)

    def __getitem__(self, number: int) -> Batch:
        generator = torch.Generator(self.device)
        generator.manual_seed(random.Random(f"{self.seed} {number}").getrandbits(48))
        mixer = self.mixers[self.rates[number % len(self.rates)]]
        batch: Batch = mixer(self.size, self.seconds, generator)
        return batch


def warn_unused(cause: str, remedy: str = "leave it out") -> None:
    warn("unused", cause, remedy)


def is_rate(value: Any) -> bool:
    return isinstance(value, int) and LOWEST_RATE <= value <= HIGHEST_RATE


def warn_of_sources(data: DictConfig, scene: Scene) -> None:
    """Of those that the scene does not read, and those that it is of little use without."""
    wanted = getattr(scene, "wanted", {})
    for key in filter(data.get, [*getattr(scene, "unused", ()), *{"takes"} - wanted.keys()]):
        warn_unused(f"data.{key} is not used by {type(scene).__name__} scenes")
    for key in (key for key in wanted if not data.get(key)):
        cause = f"data.{key} is not given, so a generated stand-in is used"
        warn("stand_in", cause, f"give {wanted[key]}")


def make_batches(data: DictConfig, split: str, seed: int, count: int) -> Batches:
    """Batches of the `train`, `validation` or `all` split, as the `data` config describes them."""
    if "folder" in data:
        raise InputError("needs_dry", "training needs dry versions", "use data=paired")
    rates = list(data.rate) if OmegaConf.is_list(data.rate) else [data.rate]
    if not rates or not all(map(is_rate, rates)):
        raise InputError("bad_rate", f"data.rate is {data.rate}", f"give whole rates from {RATES}")
    Number("at least 0.5", 0.5).check("data.seconds", data.seconds)
    COUNT.check("data.batch_size", data.batch_size)
    folders = (data.speech, data.backgrounds, data.drums, data.get("singing"))
    speech, backgrounds, drums, singing = (Corpus(folder, split) for folder in folders)
    pairs = Corpus(reverberant_folders(data.get("pairs")), split, by_file=True)
    for piece in pairs.pieces:
        dry_partner(piece.path)
    if split != "validation" and (extra := Corpus(data.get("extra_speech"))):
        share = Number("a share above 0 and below 1", 1e-9, 1 - 1e-9)
        speech.add(extra, share.check("data.extra_share", data.extra_share))
    augment = data.augment and split == "train"
    rooms, noises = Rooms(data.rooms, split), Noises(data.get("noises"), split)
    takes = Pauses(data.get("takes"), split)
    sources = Sources(speech, rooms, backgrounds, drums, pairs, augment, noises, singing, takes)
    scene = build(data.scene)
    warn_of_sources(data, scene)
    if on_device := data.get("on_device") and split == "train" and count:
        if type(scene) is not Everyday:
            cause = f"{type(scene).__name__} scenes cannot be mixed on the device"
            raise bad_setting(cause, "use data=everyday_on_device")
        if drums:
            warn_unused("data.drums is not used on the device")
    kind = MixedBatches if on_device else Batches
    return kind(scene, sources, rates, data.seconds, data.batch_size, f"{seed} {split}", count)
