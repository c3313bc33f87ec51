"""All that a file holds besides its samples, read so that its output can carry it on."""

import io
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import mutagen
from mutagen.flac import FLAC
from mutagen.id3 import ID3, ID3NoHeaderError
from mutagen.mp4 import MP4, MP4Cover

from ddsp_dereverb.io.containers.channels import IMPLIED_MASKS, ChannelLayout
from ddsp_dereverb.io.containers.chunks import ChunkTable, read_chunks
from ddsp_dereverb.io.containers.tags import Tags
from ddsp_dereverb.io.containers.wave import parse_layout
from ddsp_dereverb.io.formats import WAVE_FAMILY
from ddsp_dereverb.io.reader import AudioReader

MASK_TAG = "waveformatextensible_channel_mask"
# Tells results from originals where both are in one folder. It sits where no player looks.
SIGNATURE = b"made by ddsp-dereverb\0"

_REWRITTEN = {b"fmt ", b"fact", b"ds64", b"data", b"COMM", b"FVER", b"SSND"}
_FILLER = {b"JUNK", b"junk", b"PAD ", b"FLLR"}
# Peaks, checksums and waveform overviews describe samples that are no longer there.
_STALE = {b"PEAK", b"levl", b"MD5 ", b"ovwf", b"minf", b"elm1", b"LGWV", b"AFAn"}
_AIFF_TEXT = {b"NAME": "title", b"AUTH": "artist", b"(c) ": "copyright", b"ANNO": "comment"}
_TAG_CHUNKS = {b"LIST", b"id3 ", b"ID3 ", *_AIFF_TEXT}
_FLAC_APPLICATION, _FLAC_CUE_SHEET = 2, 5
_MOST_BYTES = 1 << 27

NamedBody = tuple[bytes, bytes]


@dataclass
class Metadata:
    """`magic` names the kind of file that `before` and `after`, its chunks, can be copied to."""

    tags: Tags = field(default_factory=Tags)
    layout: ChannelLayout = field(default_factory=ChannelLayout)
    magic: bytes = b""
    before: list[NamedBody] = field(default_factory=list)
    after: list[NamedBody] = field(default_factory=list)
    flac_blocks: list[Any] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def fits(self, container: str) -> bool:
        """Whether the chunks can be copied to this container as they are."""
        if self.magic == b"FORM":
            return container == "AIFF"
        if self.magic == b"RIFX":
            return container in ("WAV", "WAVEX")
        return bool(self.magic) and container in WAVE_FAMILY

    def losses(self, container: str) -> list[str]:
        """Warnings about what `container` has no place for."""
        lost = []
        if not self.fits(container):
            names = dict.fromkeys(name for name, _ in self.before + self.after)
            lost += [f"{name.decode().strip()} chunk" for name in names if name not in _TAG_CHUNKS]
        if container not in WAVE_FAMILY:
            if self.layout.ambisonic:
                lost.append("ambisonic flag")
            elif self.layout.mask.bit_count() > 2 and container not in ("FLAC", "OGG"):
                lost.append("channel layout")
        if container in ("CAF", "W64") and (self.tags.text or self.tags.pictures):
            lost.append("tags")
        return [f"the {container} output lacks the input's {', '.join(lost)}"] if lost else []


def read_metadata(reader: AudioReader) -> Metadata:
    """Damaged tags cost a warning, never the audio."""
    metadata = Metadata()
    with reader.path.open("rb") as file:
        try:
            if reader.decoder:
                metadata.tags.text, metadata.layout = reader.decoder.tags, reader.decoder.layout
                _read_mp4_covers(file, metadata.tags)
            elif table := read_chunks(file):
                _read_chunked(file, table, metadata)
            elif reader.info.format in ("FLAC", "OGG"):
                _read_vorbis(file, reader.info.channels, metadata)
            elif reader.info.format == "MP3":
                file.seek(0)
                with suppress(ID3NoHeaderError):
                    metadata.tags.add_id3(ID3(file))
            else:
                metadata.warnings.append(
                    f"any metadata in {reader.info.format} is not carried over"
                )
        except (mutagen.MutagenError, ValueError, struct.error):
            metadata.warnings.append("some of its tags are damaged and could not be read")
    return metadata


def _read_chunked(file: BinaryIO, table: ChunkTable, metadata: Metadata) -> None:
    metadata.magic, side, room = table.magic, metadata.before, _MOST_BYTES
    for chunk in table.chunks:
        if chunk.name == b"fmt ":
            metadata.layout = parse_layout(chunk.read(file, 40), table.order)
        elif chunk.name in (b"data", b"SSND"):
            side = metadata.after
        elif chunk.name not in _REWRITTEN | _FILLER | _STALE:
            if chunk.size > room:
                metadata.warnings.append(f"its {chunk.name.decode()} chunk is too large to keep")
            elif not (body := chunk.read(file, room)).endswith(SIGNATURE):
                side.append((chunk.name, body))
                room -= chunk.size
    for name, body in metadata.before + metadata.after:
        if name == b"LIST":
            metadata.tags.add_info(body, table.order)
        elif name in _AIFF_TEXT:
            metadata.tags.add_bytes(_AIFF_TEXT[name], body)
        elif name.upper() == b"ID3 ":
            metadata.tags.add_id3(ID3(io.BytesIO(body)))


def _read_vorbis(file: BinaryIO, channels: int, metadata: Metadata) -> None:
    metadata.layout = ChannelLayout(IMPLIED_MASKS.get(channels, 0))
    file.seek(0)
    tagged = mutagen.File(file)
    if tagged is None:
        return
    metadata.tags.add_vorbis(tagged.tags or [])
    if isinstance(tagged, FLAC):
        metadata.tags.pictures += tagged.pictures
        kept = (_FLAC_APPLICATION, _FLAC_CUE_SHEET)
        metadata.flac_blocks = [block for block in tagged.metadata_blocks if block.code in kept]
    if mask := metadata.tags.text.pop(MASK_TAG, None):
        metadata.layout = ChannelLayout(int(mask[0], 16) & 0xFFFFFFFF)


def _read_mp4_covers(file: BinaryIO, tags: Tags) -> None:
    if file.read(8)[4:] == b"ftyp":
        file.seek(0)
        for cover in MP4(file).get("covr", []):
            is_png = cover.imageformat == MP4Cover.FORMAT_PNG
            tags.add_picture(bytes(cover), "image/png" if is_png else "image/jpeg")
