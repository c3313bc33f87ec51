"""An exported live model on ONNX Runtime, and what stands between it and a listener."""

import os

import numpy as np

from ddsp_dereverb.errors import FileError, Message, warn
from ddsp_dereverb.methods import Reductions
from ddsp_dereverb.streams import check_hops

# The first numbers of the state are added to the gains of the room and of the noise.
CONTROLS = 2
FORMAT_VERSION = 1
NO_GRAPH = Message("bad_graph", "is no live model", "write one with `ddsp-dereverb export`")
TOO_NEW = Message("newer_format", "is from a later version", "upgrade ddsp-dereverb")

# 24 dB over full scale. No recording reaches it, not even in floats.
WILD = 16.0
RELEASE_DB_PER_SECOND = 40.0
WILD_SAMPLES = Message(
    "not_finite",
    "some input samples are NaN or far past full scale, and are taken for silence",
    "check the format of the samples",
)


class Graph:
    """Runs what `ddsp-dereverb export` wrote on `(channel, time)` NumPy arrays, on one thread.

    Like a `LiveDereverb`, it has a `step` for a `Stream`, and its `noise_reduction` and
    `reverb_reduction` may be set at any time. While they are None, they are as exported.
    """

    def __init__(self, model: str | os.PathLike[str] | bytes) -> None:
        import onnxruntime

        onnxruntime.disable_telemetry_events()  # on Windows, the environment has no say
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        name = "the graph" if isinstance(model, bytes) else model
        try:
            self._session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
            facts = self._session.get_modelmeta().custom_metadata_map
            keys = ("sample_rate", "channels", "hop_samples", "latency_samples", "format_version")
            self.rate, self.channels, self.hop, self.latency_samples, version = (
                int(facts[key]) for key in keys
            )
            self._exported = Reductions(*(float(facts[key]) for key in Reductions._fields))
        except Exception as error:  # the runtime's errors share no base
            raise FileError(name, NO_GRAPH) from error
        if version > FORMAT_VERSION:
            raise FileError(name, TOO_NEW)
        self.noise_reduction: float | None = None
        self.reverb_reduction: float | None = None

    @property
    def latency(self) -> float:
        """The most seconds that a `Stream` holds back."""
        return (self.latency_samples + self.hop) / self.rate

    def step(
        self, chunk: np.ndarray, state: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whole hops of `(channel, time)`, `latency_samples` later, and the next state."""
        check_hops(chunk.shape[-1], self.hop)
        if chunk.shape[:-1] != (self.channels,):
            problem = f"is for {self.channels} channel(s), and the audio is shaped {chunk.shape}"
            raise FileError("the graph", "bad_shape", problem, "give (channel, time)")
        size = self._session.get_inputs()[1].shape if state is None else None
        state = np.zeros(size or (), np.float32) if state is None else state.copy()
        wanted = self._exported.but(self.reverb_reduction, self.noise_reduction)
        state[:CONTROLS] = np.subtract(wanted.gains, self._exported.gains)
        hops = np.array(chunk.T, np.float32, order="C").reshape(-1, self.hop * self.channels)
        for hop in hops:
            hop[:], state = self._session.run(None, {"audio": hop, "state": state})
        return hops.reshape(-1, self.channels).T, state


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
