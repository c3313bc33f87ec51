"""What stands between a live model and a listener's ears."""

import numpy as np

from ddsp_dereverb.errors import Message, warn
from ddsp_dereverb.live.graph import Graph

# 24 dB over full scale. No recording reaches it, not even in floats.
WILD = 16.0
RELEASE_DB_PER_SECOND = 40.0
WILD_SAMPLES = Message(
    "not_finite",
    "some input samples are NaN or far past full scale, and are taken for silence",
    "check the format of the samples",
)


class Guarded:
    """A `Graph` that takes wild samples for silence, and whose output never passes full scale.

    Its limiter adds no delay: it falls at once, by one gain for all channels, and recovers slowly.
    `heard` is the part of the input that it is meant for: all, or one `channel`, counted from 0.
    """

    def __init__(self, graph: Graph, channel: int | None = None) -> None:
        self.graph, self.rate, self.channels = graph, graph.rate, graph.channels
        self.hop, self.latency_samples = graph.hop, graph.latency_samples
        self.heard = slice(0, self.channels) if channel is None else slice(channel, channel + 1)

    def step(
        self, chunk: np.ndarray, state: tuple[np.ndarray, float] | None = None
    ) -> tuple[np.ndarray, tuple[np.ndarray, float]]:
        inner, lowered_db = state or (None, 0.0)
        with np.errstate(invalid="ignore"):
            sound = np.abs(chunk) < WILD
        if not sound.all():
            warn(WILD_SAMPLES)
        audio, inner = self.graph.step(np.where(sound, chunk, 0), inner)
        if lowered_db or not np.abs(audio).max() <= 1:
            audio = np.nan_to_num(audio)
            needed = 20 * np.log10(np.abs(audio).max(0).clip(min=1))
            released = RELEASE_DB_PER_SECOND / self.rate * np.arange(1, len(needed) + 1)
            lowering = np.maximum.accumulate(needed + released).clip(min=lowered_db) - released
            audio = (audio * 10 ** (-lowering / 20)).clip(-1, 1).astype(np.float32)
            lowered_db = float(lowering[-1])
        return audio, (inner, lowered_db)
