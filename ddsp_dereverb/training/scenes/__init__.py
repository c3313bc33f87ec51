"""Recipes that mix sources into one training or evaluation item: a file for each family."""

from ddsp_dereverb.training.scenes.calibrated import Calibrated, LiveTalker, OwnRoom, Paired
from ddsp_dereverb.training.scenes.labelled_decay import LabelledDecay
from ddsp_dereverb.training.scenes.programme import MusicOrNot, Programme, SongOrTalk
from ddsp_dereverb.training.scenes.reverberant import Ambisonic, Everyday, Reverberant, Scene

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
