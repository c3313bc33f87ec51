"""WAV headers. libsndfile drops broadcast metadata and channel masks, so they are made here."""

import os
import struct
from typing import BinaryIO

from ddsp_dereverb.io.containers.channels import ChannelLayout
from ddsp_dereverb.io.containers.chunks import SIZE_ELSEWHERE, ChunkTable, pack_chunk
from ddsp_dereverb.io.containers.id3 import after_tags
from ddsp_dereverb.io.containers.views import FileView, Outline, Part
from ddsp_dereverb.io.formats import STORED_BITS, AudioInfo

LARGEST_RIFF = SIZE_ELSEWHERE - 1
_PCM, _EXTENSIBLE = 1, 0xFFFE
_CODECS = {"FLOAT": 3, "DOUBLE": 3, "ALAW": 6, "ULAW": 7}
# The sub-format GUIDs, after their first field, which is the codec.
_SPEAKER_GUID = (0x0000, 0x0010, bytes.fromhex("800000aa00389b71"))
_AMBISONIC_GUID = (0x0721, 0x11D3, bytes.fromhex("8644c8c1ca000000"))


def parse_layout(fmt: bytes, order: str) -> ChannelLayout:
    """The layout in the body of a `fmt ` chunk."""
    if len(fmt) < 40 or struct.unpack_from(f"{order}H", fmt)[0] != _EXTENSIBLE:
        return ChannelLayout()
    mask = struct.unpack_from(f"{order}I", fmt, 20)[0]
    return ChannelLayout(mask, ambisonic=fmt[32:40] == _AMBISONIC_GUID[2])


def format_chunks(info: AudioInfo, layout: ChannelLayout, order: str) -> bytes:
    """The `fmt ` chunk, and the `fact` chunk that all codecs but PCM require."""
    codec, bits = _CODECS.get(info.subtype, _PCM), STORED_BITS[info.subtype]
    frame = info.channels * bits // 8
    layout = ChannelLayout() if layout.ambix else layout  # WAV's flag means another order
    extensible = info.format == "WAVEX" or layout != ChannelLayout()
    tag = _EXTENSIBLE if extensible else codec
    fmt = struct.pack(
        f"{order}HHIIHH", tag, info.channels, info.rate, info.rate * frame, frame, bits
    )
    if extensible:
        guid = _AMBISONIC_GUID if layout.ambisonic else _SPEAKER_GUID
        fmt += struct.pack(f"{order}HHIIHH8s", 22, bits, layout.mask, codec, *guid)
    elif codec != _PCM:
        fmt += bytes(2)
    fact = pack_chunk(b"fact", struct.pack(f"{order}I", min(info.frames, SIZE_ELSEWHERE)), order)
    return pack_chunk(b"fmt ", fmt, order) + (b"" if codec == _PCM else fact)


def wave_header(magic: bytes, before: bytes, size: int, frames: int, after: int = 0) -> bytes:
    """All that precedes `size` bytes of samples, which `after` bytes of chunks will follow.

    `before` holds the packed chunks that come first. RIFF becomes RF64 if it cannot hold it all.
    """
    total = 4 + len(before) + 8 + size + size % 2 + after
    if magic == b"RIFX" or (magic == b"RIFF" and total <= LARGEST_RIFF):
        head = struct.Struct(">4sI" if magic == b"RIFX" else "<4sI")
        return head.pack(magic, total) + b"WAVE" + before + head.pack(b"data", size)
    sizes = pack_chunk(b"ds64", struct.pack("<QQQI", total + 36, size, frames, 0), "<")
    start = struct.pack("<4sI4s", b"BW64" if magic == b"BW64" else b"RF64", SIZE_ELSEWHERE, b"WAVE")
    return start + sizes + before + struct.pack("<4sI", b"data", SIZE_ELSEWHERE)


def mended_wave(file: BinaryIO, table: ChunkTable) -> FileView | None:
    """The samples under a sound header, for BW64 and for a WAV that states a wrong size."""
    fmt, data = table.find(b"fmt "), table.find(b"data")
    if not (fmt and data and (table.repaired or table.magic == b"BW64")):
        return None
    before = pack_chunk(b"fmt ", fmt.read(file, 1024), table.order)
    if table.magic == b"RIFX":
        magic, size = table.magic, min(data.size, LARGEST_RIFF - len(before) - 16)
    else:
        magic, size = b"RIFF", data.size
    return FileView(file, wave_header(magic, before, size, frames=0), data.start, size)


def outline(file: BinaryIO) -> Outline:
    """A part for each of several WAVs that were joined."""
    parts, end = [], file.seek(0, os.SEEK_END)
    at = file.seek(after_tags(file))
    while (head := file.read(12)).startswith(b"RIFF") and head[8:] == b"WAVE":
        parts.append(Part(at, min(at + 8 + int.from_bytes(head[4:8], "little"), end)))
        at = file.seek(parts[-1].stop)
    return Outline("wav", parts if len(parts) > 1 else [], plain=len(parts) < 2)
