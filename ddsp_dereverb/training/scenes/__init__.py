"""Recipes that mix sources into one training or evaluation item: a file for each family."""

from ddsp_dereverb.training.scenes.base import Scene
from ddsp_dereverb.training.scenes.calibrated import Calibrated, LiveTalker, OwnRoom
from ddsp_dereverb.training.scenes.everyday import Everyday
from ddsp_dereverb.training.scenes.labelled_decay import LabelledDecay
from ddsp_dereverb.training.scenes.music_or_not import MusicOrNot, SongOrTalk
from ddsp_dereverb.training.scenes.paired import Paired
from ddsp_dereverb.training.scenes.programme import Programme
from ddsp_dereverb.training.scenes.reverberant import Ambisonic, Reverberant

__all__ = [
    "Ambisonic",
    "Calibrated",
    "Everyday",
    "LabelledDecay",
    "LiveTalker",
    "MusicOrNot",
    "OwnRoom",
    "Paired",
    "Programme",
    "Reverberant",
    "Scene",
    "SongOrTalk",
]
