"""Writing a video or an M4A back: one sound track is replaced, and all else is copied."""

from ddsp_dereverb.io.remux.muxing import Remux
from ddsp_dereverb.io.remux.planning import plan_remux
from ddsp_dereverb.io.remux.writing import remuxer

__all__ = ["Remux", "plan_remux", "remuxer"]
