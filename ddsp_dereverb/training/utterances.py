"""Scenes for `evaluate` that each hold one whole utterance, so that its transcript applies."""

import random
from dataclasses import dataclass, replace

from omegaconf import DictConfig
from torch import Tensor

from ddsp_dereverb.dsp.convolution import fit_length
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.training.data import Batch, Batches, make_batches
from ddsp_dereverb.training.pieces import Piece, load
from ddsp_dereverb.training.scenes import Calibrated, LiveTalker
from ddsp_dereverb.training.scenes.live_talker import RING_OUT_SECONDS
from ddsp_dereverb.training.sources import Sources, at_level

# More than a scene's closing fade.
MARGIN_SECONDS = 0.05


@dataclass(kw_only=True)
class OneUtterance(Sources):
    utterance: Piece

    def voice(self, seconds: float, rate: int, rng: random.Random) -> Tensor:
        return fit_length(at_level(load(self.utterance, rate)[:1], -26), round(seconds * rate))


class Utterances:
    """Each piece of `data.speech` once, in an order that the seed gives, and then again."""

    def __init__(self, data: DictConfig, split: str, seed: int) -> None:
        self.batches: Batches = make_batches(DictConfig({**data, "seconds": 1.0}), split, seed, 0)
        scene, self.pieces = self.batches.scene, self.batches.sources.speech.pieces[:]
        if not isinstance(scene, Calibrated | LiveTalker) or getattr(scene, "drums", None):
            cause = "these scenes cannot hold whole utterances"
            remedy = (
                "set data.seconds, or use data=calibrated without drums, live_talker or own_room"
            )
            raise InputError(Message("bad_setting", cause, remedy))
        if not self.pieces:
            cause = "data.seconds=null takes whole utterances, and there are none"
            raise InputError(Message("bad_setting", cause, "give data.speech"))
        random.Random(seed).shuffle(self.pieces)

    def __getitem__(self, index: int) -> Batch:
        piece, sources = self.pieces[index % len(self.pieces)], self.batches.sources
        ringing = getattr(self.batches.scene, "ring_out", RING_OUT_SECONDS)
        one = replace(
            self.batches,
            sources=OneUtterance(**vars(sources), utterance=piece),
            seconds=piece.seconds + MARGIN_SECONDS + ringing,
            size=1,
            count=index + 1,
        )
        return one[index] | {"text": piece.text, "file": str(piece.path)}
