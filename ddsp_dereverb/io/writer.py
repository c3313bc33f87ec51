"""Writing samples piece by piece, with their metadata, to an open file."""

import io
import os
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import av
import numpy as np
import soundfile

from ddsp_dereverb.io import marks
from ddsp_dereverb.io.containers import flac, ogg, wave
from ddsp_dereverb.io.containers.channels import IMPLIED_MASKS, OGG_TO_WAVE_ORDER, ChannelLayout
from ddsp_dereverb.io.containers.chunks import pack_chunk, read_chunks
from ddsp_dereverb.io.containers.tracks import add_encoder, coded, frame_of, samples_of
from ddsp_dereverb.io.formats import (
    COMPANDED_BITS,
    INTEGER_BITS,
    WAVE_FAMILY,
    AudioInfo,
    data_bytes,
    stored_rate,
)
from ddsp_dereverb.io.metadata import MASK_TAG, OWN_CHUNK, Metadata, NamedBody

Write = Callable[[np.ndarray], None]
# The Vorbis encoder overflows the stack on a large write.
_FRAMES_PER_WRITE = 1 << 14
# At these rates, libvorbis takes six channels for 5.1, and leaves the last one only its bass.
_VORBIS_SURROUND_RATES = range(40_000, 70_001)


@contextmanager
def encoder(
    file: BinaryIO, info: AudioInfo, metadata: Metadata, record: str = ""
) -> Iterator[Write]:
    """Yields a function to call with `(time, channel)` pieces, `info.frames` in all."""
    own = dict.fromkeys(WAVE_FAMILY, _wave_encoder) | {"OGG": _ogg_encoder}
    stored = replace(info, rate=stored_rate(info))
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
    return b"".join(pack_chunk(name, body, order) for name, body in chunks if body)


@contextmanager
def _wave_encoder(
    file: BinaryIO, info: AudioInfo, metadata: Metadata, record: str
) -> Iterator[Write]:
    size, magic = data_bytes(info), b"RF64" if info.format == "RF64" else b"RIFF"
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


def _ogg_order(channels: int) -> np.ndarray:
    return np.argsort(OGG_TO_WAVE_ORDER.get(channels, range(channels)))


@contextmanager
def _samples_encoder(file: BinaryIO, info: AudioInfo) -> Iterator[Write]:
    sink = _Sink(file)

    def write(samples: np.ndarray) -> None:
        if info.format == "OGG":
            samples = samples[:, _ogg_order(info.channels)]
        for start in range(0, len(samples), _FRAMES_PER_WRITE):
            sound.write(_for_libsndfile(samples[start : start + _FRAMES_PER_WRITE], info.subtype))
            sink.check()

    with soundfile.SoundFile(
        sink, "w", info.rate, info.channels, info.subtype, format=info.format
    ) as sound:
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
        flac.replace_header(file, len(opening), opening)
    else:
        marking = {"MP3": marks.mark_mp3, "CAF": marks.mark_caf, "W64": marks.mark_wave64}
        marking[info.format](file, record)


@contextmanager
def _ogg_encoder(
    file: BinaryIO, info: AudioInfo, metadata: Metadata, record: str
) -> Iterator[Write]:
    comments = flac.pack_comments(marks.mark(record), metadata.tags.as_vorbis(with_pictures=True))
    with tempfile.TemporaryFile() as untagged:
        with _full_band_encoder(untagged, info, metadata.layout) as write:
            yield write
        ogg.copy_with_comments(untagged, file, comments, info.rate, metadata.layout)


def _full_band_encoder(
    file: BinaryIO, info: AudioInfo, layout: ChannelLayout
) -> AbstractContextManager[Write]:
    """For Ogg. Left to itself, libsndfile takes one microphone of an array for a subwoofer."""
    if info.subtype == "OPUS" and info.channels > 2:
        return _opus_encoder(file, info, layout)
    if info.channels == 6 and info.rate in _VORBIS_SURROUND_RATES:
        # The rate only tunes the encoder. The header gets the true one when it is copied.
        info = replace(info, rate=_VORBIS_SURROUND_RATES.start - 1)
    return _samples_encoder(file, info)


@contextmanager
def _opus_encoder(file: BinaryIO, info: AudioInfo, layout: ChannelLayout) -> Iterator[Write]:
    """It codes each channel on its own. Their labels are added when it is copied."""
    order = _ogg_order(info.channels) if layout.is_implied(info.channels) else slice(None)
    # libsndfile fails on a packet that goes on in the next page, so each gets a page of its own.
    with av.open(file, "w", "ogg", container_options={"page_duration": "20000"}) as output:
        sound, position = add_encoder(output, "libopus", info.rate, f"{info.channels} channels"), 0

        def write(samples: np.ndarray) -> None:
            nonlocal position
            output.mux(coded(sound, samples[:, order], info.rate, position))
            position += len(samples)

        yield write
        output.mux(sound.encode(None))


def _finish_aiff(file: BinaryIO, info: AudioInfo, metadata: Metadata, record: str) -> None:
    table = read_chunks(file)
    # libsndfile counts the pad byte after an odd number of 8-bit samples as one more.
    if table and (common := table.find(b"COMM")) and (sound := table.find(b"SSND")):
        _patch_size(file, common.start + 2, info.frames)
        _patch_size(file, sound.start - 4, 8 + data_bytes(info))
    if metadata.fits("AIFF"):
        chunks = metadata.before + metadata.after
    else:
        chunks = [(b"ID3 ", metadata.tags.as_id3())]
    file.write(bytes(file.seek(0, os.SEEK_END) % 2))
    file.write(_packed([*chunks, (b"APPL", OWN_CHUNK + marks.mark(record))], ">"))
    _patch_size(file, 4, file.tell() - 8)


def _patch_size(file: BinaryIO, at: int, size: int) -> None:
    file.seek(at)
    file.write(struct.pack(">I", size))


def _flac_blocks(info: AudioInfo, metadata: Metadata, record: str) -> bytes:
    comments = metadata.tags.as_vorbis(with_pictures=False)
    if metadata.layout.mask != IMPLIED_MASKS.get(info.channels, 0):
        comments.append((MASK_TAG.upper(), f"0x{metadata.layout.mask:04X}"))
    pictures = [(flac.PICTURE, picture.write()) for picture in metadata.tags.pictures]
    fitting = [block for block in pictures if len(block[1]) <= flac.LARGEST_BLOCK]
    text = flac.COMMENTS, flac.pack_comments(marks.mark(record), comments)
    return flac.pack_blocks([text, *metadata.flac_blocks, *fitting])
