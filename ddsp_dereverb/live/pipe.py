"""Samples from one pipe to another, each hop as soon as it is ready."""

import math
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass
from io import BufferedIOBase

import numpy as np

from ddsp_dereverb.errors import InputError, Message, warn
from ddsp_dereverb.limits import HIGHEST_RATE, LOWEST_RATE, MOST_CHANNELS, RATES
from ddsp_dereverb.live.graph import WILD, Guarded
from ddsp_dereverb.streams import Stream

INTEGER, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE
# By FFmpeg's names: a WAV header's kind of sample, and its bytes.
FORMATS = {"f32le": (FLOAT, 4), "s16le": (INTEGER, 2), "s24le": (INTEGER, 3), "s32le": (INTEGER, 4)}
SIGN_BYTES, WAV_SIGNS = 12, (b"RIFF", b"RF64")
OTHER_FILES = re.compile(
    rb"(?s)fLaC|OggS|FORM|caff|RIFX|riff|\.snd|\x1aE\xdf\xa3|ID3[\3\4]|.{4}ftyp"
)
# Programs that cannot know a WAV's size give 0, or about 2 or 4 GB.
UNKNOWN_SIZES_FROM = 0x7FFF_0000
LONGEST_HEADER, OPENING_BYTES = 1 << 24, 8192
NOT_RAW = Message("not_raw", "the input is neither raw samples nor a plain WAV", "decode it first")


@dataclass(frozen=True)
class Samples:
    """What a pipe carries. `size` is in bytes, and `is_wav` says that a header comes first."""

    rate: int
    channels: int
    format: str
    size: float = math.inf
    is_wav: bool = False

    @property
    def frame_size(self) -> int:
        return self.channels * FORMATS[self.format][1]

    def decoded(self, content: bytes) -> np.ndarray:
        kind, width = FORMATS[self.format]
        if kind == FLOAT:
            return np.frombuffer(content, "<f4").reshape(-1, self.channels).T
        words = np.zeros((len(content) // width, 4), np.uint8)
        words[:, -width:] = np.frombuffer(content, np.uint8).reshape(-1, width)
        return (words.view("<i4") / 2**31).astype(np.float32).reshape(-1, self.channels).T

    def encoded(self, audio: np.ndarray) -> bytes:
        kind, width = FORMATS[self.format]
        if kind == FLOAT:
            return audio.T.astype("<f4").tobytes()
        scale = 2 ** (8 * width - 1)
        steps = (scale * audio.T.astype(float).reshape(-1, 1)).round().clip(-scale, scale - 1)
        return steps.astype("<i4").view(np.uint8)[:, :width].tobytes()

    def header(self, channels: int) -> bytes:
        """For a WAV of this kind and length, with so many channels."""
        kind, width = FORMATS[self.format]
        size = self.size / self.channels * channels
        whole, size = (int(min(each, 2**32 - 1)) for each in (size + 36, size))
        frame = channels * width
        form = struct.pack(
            "<HHIIHH", kind, channels, self.rate, self.rate * frame, frame, 8 * width
        )
        return struct.pack("<4sI8sI16s4sI", b"RIFF", whole, b"WAVEfmt ", 16, form, b"data", size)


def read_wav_header(source: BufferedIOBase) -> Samples:
    """Of a WAV whose first `SIGN_BYTES` have been read. It stops at the first sample."""
    chunks, unread = {}, LONGEST_HEADER
    try:
        name, size = struct.unpack("<4sI", source.read(8))
        while name != b"data" and (unread := unread - 8 - size) > 0:
            chunks[name] = source.read(size + size % 2)
            name, size = struct.unpack("<4sI", source.read(8))
        kind, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", form := chunks[b"fmt "])
        kind = struct.unpack_from("<H", form, 24)[0] if kind == EXTENSIBLE else kind
        size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0] if b"ds64" in chunks else size
        format = {stored: key for key, stored in FORMATS.items()}[kind, math.ceil(bits / 8)]
    except (struct.error, KeyError) as error:
        raise InputError(NOT_RAW) from error
    if name != b"data":
        raise InputError(NOT_RAW)
    if not (LOWEST_RATE <= rate <= HIGHEST_RATE and 1 <= channels <= MOST_CHANNELS):
        cause = f"the input has {channels} channel(s) at {rate} Hz"
        raise InputError("bad_rate", cause, f"give {MOST_CHANNELS} at most, at {RATES} Hz")
    is_known = 0 < size < UNKNOWN_SIZES_FROM
    return Samples(rate, channels, format, size if is_known else math.inf, is_wav=True)


def check_kind(opening: bytes, format: str) -> None:
    """Read as floats, integers are either wild or vanishingly small, and sound is neither."""
    sizes = np.abs(np.frombuffer(opening, "<f4", len(opening) // 4))
    with np.errstate(invalid="ignore"):
        sizes = sizes[sizes != 0]
        tiny, wild, over = sizes < 1e-15, ~(sizes < WILD), (sizes > 1) & (sizes < 2**32)
    if len(sizes) < 256:
        return
    if format != "f32le":
        if (tiny | wild).mean() > 0.02:
            return
        cause, remedy = f"floats, not {format}", "give their format, f32le"
    elif min(tiny.mean(), wild.mean()) > 0.05:
        cause, remedy = "integers, not 32-bit floats", "give their format, such as s16le"
    elif over.mean() > 0.6:
        cause = "floats in the units of integers"
        remedy = "scale them to lie between -1 and 1, or send them as s16le"
    else:
        return
    raise InputError("wrong_samples", f"the samples seem to be {cause}", remedy)


def run_pipe(
    model: Guarded,
    samples: Samples,
    source: BufferedIOBase,
    write: Callable[[bytes], object],
    waiting: bytes = b"",
) -> None:
    """`waiting` is what has been read of the samples already."""
    stream, size, left, opening = Stream(model), samples.frame_size, samples.size, b""
    if samples.is_wav:
        write(samples.header(model.channels))
    while True:
        part = source.read1(int(min(model.hop * size, left)))
        waiting, left = waiting + part, left - len(part)
        whole = len(waiting) - len(waiting) % size
        content, waiting = waiting[:whole], waiting[whole:]
        if len(opening) < OPENING_BYTES and not samples.is_wav:
            opening += content if content.strip(b"\0") else b""
            if len(opening) >= OPENING_BYTES or not part:
                check_kind(opening, samples.format)
        if content:
            write(samples.encoded(stream(samples.decoded(content)[model.heard])))
        if not part:
            break
    if stream.held_back:
        write(samples.encoded(stream.flush()))
    elif not waiting:
        warn("empty", "no samples came in")
    if waiting:
        cause = f"the input ends within a sample, so its last {len(waiting)} byte(s) are left out"
        warn("cut_short", cause, "check its format and channels")
    elif 0 < left < math.inf:
        warn("cut_short", f"the input ends {left} byte(s) before its header says")
