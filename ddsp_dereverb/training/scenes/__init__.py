"""Recipes that mix sources into one training or evaluation item: a file for each kind."""

from ddsp_dereverb.training.scenes.ambisonic import Ambisonic
from ddsp_dereverb.training.scenes.base import Scene
from ddsp_dereverb.training.scenes.calibrated import Calibrated
from ddsp_dereverb.training.scenes.everyday import Everyday
from ddsp_dereverb.training.scenes.labelled_decay import LabelledDecay
from ddsp_dereverb.training.scenes.live_talker import LiveTalker
from ddsp_dereverb.training.scenes.music_or_not import MusicOrNot
from ddsp_dereverb.training.scenes.own_room import OwnRoom
from ddsp_dereverb.training.scenes.paired import Paired
from ddsp_dereverb.training.scenes.programme import Programme
from ddsp_dereverb.training.scenes.reverberant import Reverberant
from ddsp_dereverb.training.scenes.song_or_talk import SongOrTalk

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
