"""Batches mixed on the fly. Each depends only on the seed and its number."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningDataModule
from lightning.fabric.utilities import suggested_max_num_workers
from omegaconf import DictConfig, OmegaConf
from torch.utils.data import DataLoader, Dataset

from ddsp_dereverb.errors import FileError, InputError, Message, warn
from ddsp_dereverb.limits import HIGHEST_RATE, LOWEST_RATE, RATES
from ddsp_dereverb.training.corpus import Corpus, Noises
from ddsp_dereverb.training.mixer import SceneMixer
from ddsp_dereverb.training.pauses import Pauses
from ddsp_dereverb.training.rooms import Rooms
from ddsp_dereverb.training.scenes import Everyday
from ddsp_dereverb.training.scenes.base import Item, Scene
from ddsp_dereverb.training.scenes.paired import dry_partner, reverberant_folders
from ddsp_dereverb.training.sources import Sources
from ddsp_dereverb.training.targets import build
from ddsp_dereverb.training.task import Batch

# How often an item is drawn before the damage to its files is taken for that of all.
ATTEMPTS = 20
MOST_WORKERS = 8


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
        items = [
            self.item(rate, random.Random(f"{self.seed} {number} {n}")) for n in range(self.size)
        ]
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


def is_rate(value: Any) -> bool:
    return isinstance(value, int) and LOWEST_RATE <= value <= HIGHEST_RATE


def warn_of_sources(data: DictConfig, scene: Scene) -> None:
    """Of those that the scene does not read, and those that it is of little use without."""
    wanted = getattr(scene, "wanted", {})
    for key in filter(data.get, [*getattr(scene, "unused", ()), *{"takes"} - wanted.keys()]):
        cause = f"data.{key} is not used by {type(scene).__name__} scenes"
        warn(Message("unused", cause, "leave it out"))
    for key in (key for key in wanted if not data.get(key)):
        cause = f"data.{key} is not given, so a generated stand-in is used"
        warn(Message("stand_in", cause, f"give {wanted[key]}"))


def make_batches(data: DictConfig, split: str, seed: int, count: int) -> Batches:
    """Batches of the `train`, `validation` or `all` split, as the `data` config describes them."""
    if "folder" in data:
        raise InputError(Message("needs_dry", "training needs dry versions", "use data=paired"))
    rates = list(data.rate) if OmegaConf.is_list(data.rate) else [data.rate]
    if not rates or not all(map(is_rate, rates)):
        cause = f"data.rate is {data.rate}"
        raise InputError(Message("bad_rate", cause, f"give whole rates from {RATES}"))
    if not isinstance(data.seconds, int | float) or data.seconds < 0.5 or data.batch_size < 1:
        cause = "data.seconds must be at least 0.5, and data.batch_size at least 1"
        raise InputError(Message("bad_setting", cause, "raise the one that is not"))
    folders = (data.speech, data.backgrounds, data.drums, data.get("singing"))
    speech, backgrounds, drums, singing = (Corpus(folder, split) for folder in folders)
    pairs = Corpus(reverberant_folders(data.get("pairs")), split, by_file=True)
    for piece in pairs.pieces:
        dry_partner(piece.path)
    if split != "validation" and (extra := Corpus(data.get("extra_speech"), "all")):
        if not 0 < data.extra_share < 1:
            cause = f"data.extra_share is {data.extra_share}"
            raise InputError(Message("bad_setting", cause, "give a share between 0 and 1"))
        speech.add(extra, data.extra_share)
    augment = data.augment and split == "train"
    rooms, noises = Rooms(data.rooms, split), Noises(data.get("noises"), split)
    takes = Pauses(data.get("takes"), split)
    sources = Sources(speech, rooms, backgrounds, drums, pairs, augment, noises, singing, takes)
    scene = build(data.scene)
    warn_of_sources(data, scene)
    if on_device := data.get("on_device") and split == "train" and count:
        if type(scene) is not Everyday:
            cause = f"{type(scene).__name__} scenes cannot be mixed on the device"
            raise InputError(Message("bad_setting", cause, "use data=everyday_on_device"))
        if drums:
            warn(Message("unused", "data.drums is not used on the device", "leave it out"))
    kind = MixedBatches if on_device else Batches
    return kind(scene, sources, rates, data.seconds, data.batch_size, f"{seed} {split}", count)


class SceneData(LightningDataModule):
    """Every epoch takes new batches, so a resumed run sees what an unbroken one would."""

    def __init__(self, train: Batches, validation: Batches, workers: int | None) -> None:
        super().__init__()
        self.train, self.validation, self.workers = train, validation, workers
        self.loaders: dict[str, DataLoader[Batch]] = {}

    def loader(self, batches: Batches, numbers: list[int]) -> DataLoader[Batch]:
        """This rank's share. A split keeps its loader and only changes numbers, so workers last."""
        assert self.trainer is not None
        if batches.seed not in self.loaders:
            on_gpu, workers = self.trainer.strategy.root_device.type == "cuda", self.workers
            if isinstance(batches, MixedBatches):
                batches.mix_on(self.trainer.strategy.root_device)
                workers = 0
            elif workers is None:
                spare = suggested_max_num_workers(self.trainer.num_devices)
                workers = on_gpu * min(spare, MOST_WORKERS)
            self.loaders[batches.seed] = DataLoader(
                batches,
                batch_size=None,
                sampler=[],
                num_workers=workers,
                persistent_workers=workers > 0,
                pin_memory=on_gpu and workers > 0,
                generator=torch.Generator(),  # or it would draw on the global one
            )
        loader: Any = self.loaders[batches.seed]
        loader.sampler[:] = numbers[self.trainer.global_rank :: self.trainer.world_size]
        return self.loaders[batches.seed]

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer: Any = self.trainer
        count = self.train.count * trainer.world_size
        first = 0 if trainer.overfit_batches else trainer.current_epoch * count
        progress = trainer.fit_loop.epoch_loop.batch_progress
        if not progress.is_last_batch:
            # A run that `max_steps` or `max_time` stopped goes on within its epoch.
            first += progress.current.ready * trainer.world_size
        return self.loader(self.train, list(range(first, first + count)))

    def val_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        count = self.validation.count
        evenly = range(count + -count % self.trainer.world_size)
        return self.loader(self.validation, [number % count for number in evenly])
