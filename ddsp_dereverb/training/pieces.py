"""Stretches of audio files, and the cache that they are read through."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import cachetools
import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.reader import read_stretch

CACHE_BYTES = 2**32


@dataclass(frozen=True)
class Piece:
    """A stretch of a file. `elsewhere` marks a response that is to be heard from another spot."""

    path: Path
    group: str
    rate: int
    start: int
    frames: int
    elsewhere: bool = False

    @property
    def seconds(self) -> float:
        return self.frames / self.rate

    @property
    def text(self) -> str | None:
        """What is said in it, if that is known."""
        return None

    @property
    def listed_in(self) -> Path:
        return self.path.parent

    def read(self) -> Tensor:
        return torch.from_numpy(read_stretch(self.path, self.start, self.frames).T)


@cachetools.cached(cachetools.LRUCache(CACHE_BYTES, lambda audio: audio.nbytes))
def load(piece: Piece, rate: int, channels: int | None = 2) -> Tensor:
    """`(channel, time)` audio of `channels` at most. It is cached: do not change it in place."""
    audio = piece.read()[:channels].clone(memory_format=torch.contiguous_format)
    if not audio.numel():
        raise FileError(piece.path, Message("cut_short", "is cut short", "remove it from the data"))
    return resample(audio, piece.rate, rate).contiguous()


def group_of(path: Path, folder: Path) -> str:
    """The speaker or room: the first sub-folder, or else the name up to `-` or `_pos`."""
    parts = Path(os.path.relpath(path, folder)).parts
    return parts[0] if len(parts) > 1 else re.split(r"-|_pos", path.stem)[0]
