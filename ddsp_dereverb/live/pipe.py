"""Raw samples from one pipe to another, each hop as soon as it is ready."""

from collections.abc import Callable

import numpy as np

from ddsp_dereverb.errors import InputError, Message, warn
from ddsp_dereverb.limits import LARGEST_LIVE_SAMPLE
from ddsp_dereverb.live.graph import Graph
from ddsp_dereverb.streams import Stream

# By FFmpeg's names: how a sample is stored, and its full scale.
FORMATS = {"f32le": ("<f4", 1), "s16le": ("<i2", 32768)}
FILE_SIGNS = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"FORM", b"caff", b"\x1aE\xdf\xa3")
NOT_RAW = Message(
    "not_raw", "the input is an audio file, not raw samples", "decode it first, with FFmpeg"
)
NOT_SOUND = Message(
    "not_finite",
    "some input samples are NaN or far too large, and are taken for silence",
    "check the format of the samples",
)
CLIPPED = Message("clipped", "some output samples are clipped", "turn the input down")


def encoded(audio: np.ndarray, format: str) -> bytes:
    kind, scale = FORMATS[format]
    if scale > 1:
        steps = (scale * audio).round()
        if ((audio := steps.clip(-scale, scale - 1)) != steps).any():
            warn(CLIPPED)
    return audio.T.astype(kind).tobytes()


def run_pipe(
    graph: Graph, read: Callable[[int], bytes], write: Callable[[bytes], object], format: str
) -> None:
    """`read` gives up to so many bytes as soon as there are any, and none at the end."""
    (kind, scale), stream = FORMATS[format], Stream(graph)
    size, waiting, started = np.dtype(kind).itemsize * graph.channels, b"", False
    while part := read(graph.hop * size):
        waiting += part
        if not started and waiting.startswith(FILE_SIGNS):
            raise InputError(NOT_RAW)
        if whole := len(waiting) - len(waiting) % size:
            samples = np.frombuffer(waiting[:whole], kind).reshape(-1, graph.channels).T
            if scale == 1 and not np.abs(samples).max() < LARGEST_LIVE_SAMPLE:
                warn(NOT_SOUND)
            write(encoded(stream(samples.astype(np.float32) / scale), format))
            waiting, started = waiting[whole:], True
    if started:
        write(encoded(stream.flush(), format))
    if waiting:
        cause = f"the input ends within a sample, so its last {len(waiting)} byte(s) are left out"
        warn(Message("cut_short", cause, "check its format and channels"))
    elif not started:
        warn(Message("empty", "no samples came in"))
