"""Writing samples piece by piece, with their metadata, to an open file."""

import io
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, BinaryIO

import av
import numpy as np
import soundfile

from ddsp_dereverb.io import marks
from ddsp_dereverb.io.containers import wave, xiph
from ddsp_dereverb.io.containers.tracks import frame_of, samples_of
from ddsp_dereverb.io.containers.views import write_at
from ddsp_dereverb.io.formats import (
    COMPANDED_BITS,
    IMPLIED_MASKS,
    INTEGER_BITS,
    OGG_TO_WAVE_ORDER,
    WAVE_FAMILY,
    AudioInfo,
    is_ambisonic,
    speakers_of,
)
from ddsp_dereverb.io.metadata import MASK_TAG, OWN_CHUNK, Metadata, NamedBody

Write = Callable[[np.ndarray], None]
# The Vorbis encoder overflows the stack on a large write.
_FRAMES_PER_WRITE = 1 << 14
# At these rates, libvorbis takes six channels for 5.1, and leaves the last one only its bass.
_VORBIS_SURROUND_RATES = range(40_000, 70_001)
# Bits a second for each channel, and the most in all: enough that a second coding is not heard.
BIT_RATES = {
    **{"aac": (128_000, 10**7), "libopus": (96_000, 10**7), "wmav2": (128_000, 320_000)},
    **{"ac3": (192_000, 640_000), "eac3": (192_000, 1_024_000), "mp2": (192_000, 384_000)},
}


@contextmanager
def encoder(
    file: BinaryIO, info: AudioInfo, metadata: Metadata, record: str = ""
) -> Iterator[Write]:
    """Yields a function to call with `(time, channel)` pieces, `info.frames` in all."""
    own = dict.fromkeys(WAVE_FAMILY, _wave_encoder) | {"OGG": _ogg_encoder}
    stored = replace(info, rate=info.stored_rate)
    with own.get(info.format, _other_encoder)(file, stored, metadata, record) as write:
        if stored == info:
            yield write
            return
        layout = f"{info.channels} channels"
        resampler = av.AudioResampler("dbl", layout, stored.rate)

        def convert(frame: Any) -> None:
            for converted in resampler.resample(frame):
                write(samples_of(converted))

        yield lambda samples: convert(frame_of(samples, layout, info.rate))
        convert(None)


def on_grid(samples: np.ndarray, subtype: str) -> np.ndarray:
    """The nearest values that an integer subtype holds. Without dither, silence stays silent."""
    if subtype not in INTEGER_BITS:
        return samples
    return _steps(samples, subtype) / 2.0 ** (INTEGER_BITS[subtype] - 1)


def _steps(samples: np.ndarray, subtype: str) -> np.ndarray:
    most = 2.0 ** (INTEGER_BITS[subtype] - 1)
    steps = samples * np.float64(most)
    return np.rint(steps, out=steps).clip(-most, most - 1, out=steps)


def _for_libsndfile(samples: np.ndarray, subtype: str) -> np.ndarray:
    """Integers where they are stored, as libsndfile's own conversion rounds down."""
    if subtype in COMPANDED_BITS:
        return _steps(samples, "PCM_16").clip(min=1 - 2**15).astype(np.int16)
    if subtype == "PCM_16":
        return _steps(samples, subtype).astype(np.int16)
    if subtype in INTEGER_BITS:
        return _steps(samples, subtype).astype(np.int32) << 32 - INTEGER_BITS[subtype]
    return samples


def _packed(chunks: list[NamedBody], order: str) -> bytes:
    return b"".join(wave.pack_chunk(name, body, order) for name, body in chunks if body)


@contextmanager
def _wave_encoder(
    file: BinaryIO, info: AudioInfo, metadata: Metadata, record: str
) -> Iterator[Write]:
    size, magic = info.data_bytes, b"RF64" if info.format == "RF64" else b"RIFF"
    if metadata.fits(info.format) and (metadata.magic != b"RIFX" or size < 2**32 - 2**28):
        before, after = metadata.before, metadata.after
        magic = metadata.magic if metadata.magic in (b"RIFX", b"BW64") else magic
    else:
        tags = metadata.tags
        before, after = [], tags.as_markers(info.rate)
        after += [(b"LIST", tags.as_info("<")), (b"id3 ", tags.as_id3())]
    order, endian = (">", "BIG") if magic == b"RIFX" else ("<", "LITTLE")
    head = wave.format_chunks(info, metadata.layout, order) + _packed(before, order)
    tail = _packed([*after, (b"JUNK", marks.mark(record))], order)

    def write(samples: np.ndarray) -> None:
        stored = _for_libsndfile(samples, info.subtype)
        if info.subtype == "PCM_16":  # the usual one in corpora, where the call would cost most
            file.write(stored.astype(f"{order}i2", copy=False).tobytes())
            return
        soundfile.write(raw := io.BytesIO(), stored, info.rate, info.subtype, endian, "RAW")
        file.write(raw.getbuffer())

    file.write(wave.wave_header(magic, head, size, info.frames, len(tail)))
    yield write
    file.write(bytes(size % 2) + tail)


class _Sink:
    """A file for libsndfile's callbacks, which would swallow the error of a full disk.

    It begins where `file` stands, so that tags can come first.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._start = file, file.tell()
        self._error: OSError | None = None

    def _attempt(self, action: Callable[..., int], *args: Any) -> int:
        try:
            return action(*args)
        except OSError as error:
            self._error = self._error or error
            return 0

    def write(self, content: bytes) -> int:
        self._attempt(self._file.write, content)
        return len(content)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        offset += self._start if whence == os.SEEK_SET else 0
        return self._attempt(self._file.seek, offset, whence) - self._start

    def tell(self) -> int:
        return self._attempt(self._file.tell) - self._start

    def check(self) -> None:
        if self._error:
            raise self._error


@contextmanager
def _samples_encoder(file: BinaryIO, info: AudioInfo) -> Iterator[Write]:
    sink = _Sink(file)

    def write(samples: np.ndarray) -> None:
        for start in range(0, len(samples), _FRAMES_PER_WRITE):
            sound.write(_for_libsndfile(samples[start : start + _FRAMES_PER_WRITE], info.subtype))
            sink.check()

    form = info.rate, info.channels, info.subtype
    with soundfile.SoundFile(sink, "w", *form, format=info.format) as sound:
        yield write
    sink.check()


@contextmanager
def _other_encoder(
    file: BinaryIO, info: AudioInfo, metadata: Metadata, record: str
) -> Iterator[Write]:
    opening = bytes(marks.WAVE64_ROOM) if info.format == "W64" else b""
    if info.format == "MP3":
        opening = metadata.tags.as_id3()
    elif info.format == "FLAC":
        opening = _flac_blocks(info, metadata, record)
    file.write(opening)
    with _samples_encoder(file, info) as write:
        yield write
    if info.format == "AIFF":
        _finish_aiff(file, info, metadata, record)
    elif info.format == "FLAC":
        xiph.replace_flac_header(file, len(opening), opening)
    else:
        marking = {"MP3": marks.mark_mp3, "CAF": marks.mark_caf, "W64": marks.mark_wave64}
        marking[info.format](file, record)


@contextmanager
def _ogg_encoder(
    file: BinaryIO, info: AudioInfo, metadata: Metadata, record: str
) -> Iterator[Write]:
    """Left to itself, libsndfile would take one microphone of an array for a subwoofer."""
    comments = xiph.pack_comments(marks.mark(record), metadata.tags.as_vorbis(with_pictures=True))
    order = np.argsort(OGG_TO_WAVE_ORDER.get(info.channels, range(info.channels)))
    coding, tuned = _samples_encoder, info
    if info.subtype == "OPUS" and info.channels > 2:
        coding = _opus_encoder
        order = order if metadata.layout.is_implied(info.channels) else np.sort(order)
    elif info.channels == 6 and info.rate in _VORBIS_SURROUND_RATES:
        # The rate only tunes the encoder. The header gets the true one when it is copied.
        tuned = replace(info, rate=_VORBIS_SURROUND_RATES.start - 1)
    with tempfile.TemporaryFile() as untagged:
        with coding(untagged, tuned) as write:
            yield lambda samples: write(samples[:, order])
        xiph.copy_ogg(untagged, file, comments, info.rate, metadata.layout)


@contextmanager
def _opus_encoder(file: BinaryIO, info: AudioInfo) -> Iterator[Write]:
    """It codes each channel on its own. Their labels are added when it is copied."""
    # libsndfile fails on a packet that goes on in the next page, so each gets a page of its own.
    with av.open(file, "w", "ogg", container_options={"page_duration": "20000"}) as output:
        sound = SoundTrack(output, "libopus", info.rate, f"{info.channels} channels")
        yield partial(sound.write, rate=info.rate)
        output.mux(sound.stream.encode(None))


def _finish_aiff(file: BinaryIO, info: AudioInfo, metadata: Metadata, record: str) -> None:
    table = wave.read_chunks(file)
    # libsndfile counts the pad byte after an odd number of 8-bit samples as one more.
    if table and (common := table.find(b"COMM")) and (sound := table.find(b"SSND")):
        write_at(file, common.start + 2, info.frames.to_bytes(4))
        write_at(file, sound.start - 4, (8 + info.data_bytes).to_bytes(4))
    own = metadata.before + metadata.after
    chunks = own if metadata.fits("AIFF") else [(b"ID3 ", metadata.tags.as_id3())]
    file.write(bytes(file.seek(0, os.SEEK_END) % 2))
    file.write(_packed([*chunks, (b"APPL", OWN_CHUNK + marks.mark(record))], ">"))
    write_at(file, 4, (file.tell() - 8).to_bytes(4))


def _flac_blocks(info: AudioInfo, metadata: Metadata, record: str) -> bytes:
    comments = metadata.tags.as_vorbis(with_pictures=False)
    if metadata.layout.mask != IMPLIED_MASKS.get(info.channels, 0):
        comments.append((MASK_TAG.upper(), f"0x{metadata.layout.mask:04X}"))
    pictures = [(xiph.PICTURE, picture.write()) for picture in metadata.tags.pictures]
    fitting = [block for block in pictures if len(block[1]) <= xiph.LARGEST_BLOCK]
    text = xiph.COMMENTS, xiph.pack_comments(marks.mark(record), comments)
    return xiph.pack_blocks([text, *metadata.flac_blocks, *fitting])


class SoundTrack:
    """A new `stream` of an `output`. FFmpeg's encoders treat each channel as its label says."""

    def __init__(self, output: Any, codec: str, rate: int, layout: str) -> None:
        self._output, self.position = output, 0
        self.stream = sound = output.add_stream(codec, rate, layout=layout)
        if codec in BIT_RATES:
            each, most = BIT_RATES[codec]
            sound.bit_rate = min(each * sound.channels // (1 if rate >= 32_000 else 3), most)
        if codec == "aac":  # the slow search pays only at low bit rates
            sound.codec_context.options = {"aac_coder": "fast"}
        elif codec == "libopus" and sound.channels > 2:
            sound.codec_context.options = {"mapping_family": str(_opus_family(sound.layout))}

    def write(self, samples: np.ndarray, rate: int) -> None:
        frame = frame_of(samples, self.stream.layout, rate)
        frame.pts, frame.time_base = self.position, Fraction(1, rate)
        self._output.mux(self.stream.encode(frame))
        self.position += len(samples)


def _opus_family(layout: Any) -> int:
    if is_ambisonic(layout):
        return 2
    if "LFE" in (speakers := speakers_of(layout)):
        # -1 labels as 1 does, but leaves the subwoofer its treble. It mixes up seven channels.
        return -1 if len(speakers) in (6, 8) else 255
    return 1 if speakers else 255
