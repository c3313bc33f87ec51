"""All that a file holds besides its samples, read so that its output can carry it on."""

import re
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import AnyStr, BinaryIO

from ddsp_dereverb.errors import Message
from ddsp_dereverb.io import location
from ddsp_dereverb.io.containers import id3, tracks, xiph
from ddsp_dereverb.io.containers.decoder import Decoder
from ddsp_dereverb.io.containers.tags import Chapter, Tags, carried, fresh_id3
from ddsp_dereverb.io.containers.views import read_at
from ddsp_dereverb.io.containers.wave import BYTE_ORDERS, ChunkTable, parse_layout, read_chunks
from ddsp_dereverb.io.formats import (
    IMPLIED_MASKS,
    WAVE_FAMILY,
    AudioInfo,
    ChannelLayout,
    resampling,
)
from ddsp_dereverb.io.marks import MADE_BY
from ddsp_dereverb.io.reader import AudioReader

MASK_TAG = "waveformatextensible_channel_mask"
OWN_CHUNK = b"ddsp"  # how our application chunk in an AIFF starts

_REWRITTEN = {b"fmt ", b"fact", b"ds64", b"data", b"COMM", b"FVER", b"SSND", b"mext", *BYTE_ORDERS}
_FILLER = {b"JUNK", b"junk", b"PAD ", b"FLLR"}
# Gains, peaks, checksums and waveform overviews describe samples that are no longer there.
_STALE = {b"PEAK", b"levl", b"MD5 ", b"ovwf", b"minf", b"elm1", b"LGWV", b"AFAn", b"rgad"}
# Five levels in version 2 of `bext`, each of which can say that it was not measured.
_BEXT_VERSION, _BEXT_LOUDNESS, _NOT_MEASURED = slice(346, 348), slice(412, 422), b"\xff\x7f"
_IXML_LOUDNESS = re.compile(
    rb"<((?:BWF_)?(?:LOUDNESS_(?:VALUE|RANGE)|MAX_(?:TRUE_PEAK_LEVEL|\w{9,10}_LOUDNESS)))>[^<]*</\1>"
)
_AIFF_TEXT = {b"NAME": "title", b"AUTH": "artist", b"(c) ": "copyright", b"ANNO": "comment"}
_TAG_CHUNKS = {b"LIST", b"id3 ", b"ID3 ", *_AIFF_TEXT}
_FLAC_BLOCKS = {xiph.APPLICATION: "application block", xiph.CUE_SHEET: "cue sheet"}
_FFMPEG_NAMES = {"album_artist": "albumartist", "track": "tracknumber", "disc": "discnumber"}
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
    flac_blocks: list[xiph.Block] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def fits(self, container: str) -> bool:
        """Whether the chunks can be copied to this container as they are."""
        fitting = {b"": (), b"FORM": ("AIFF",), b"RIFX": ("WAV", "WAVEX")}
        return container in fitting.get(self.magic, WAVE_FAMILY)

    def leave_out_location(self) -> None:
        """With a warning that says where it was."""
        places, tags = [], self.tags

        def noted(place: str, old: AnyStr, scrub: Callable[[AnyStr], AnyStr]) -> AnyStr:
            if (new := scrub(old)) != old:
                places.append(place)
            return new

        for name, values in tags.text.items():
            if (left := [location.cut(name, value) for value in values]) != values:
                places.append(f"{name} tag")
                tags.text[name] = list(filter(None, left))
        tags.text = {name: values for name, values in tags.text.items() if values}
        cut = partial(location.cut, "")
        for at, (start, end, title) in enumerate(tags.chapters):
            tags.chapters[at] = Chapter(start, end, noted("chapter titles", title, cut))
        for picture in tags.pictures:
            picture.data = noted("notes of a picture", picture.data, location.blank_picture)
            picture.desc = noted("notes of a picture", picture.desc, cut)
        tags.frames = tags.frames and noted("ID3 frames", tags.frames, location.blank_id3)
        for chunks in (self.before, self.after):
            for at, (code, body) in enumerate(chunks):
                scrub = partial(location.blank_chunk, name=code)
                chunks[at] = code, noted(f"{code.decode().strip()} fields", body, scrub)
        for at, (kind, body) in enumerate(self.flac_blocks):
            self.flac_blocks[at] = kind, noted(_FLAC_BLOCKS[kind], body, location.blank_chunk)
        self.warnings += location.left_out(places)

    def losses(self, container: str, target: AudioInfo) -> list[str]:
        """Warnings about what `container` has no place for."""
        lost = []
        if not self.fits(container):
            names = dict.fromkeys(name for name, _ in self.before + self.after)
            lost += [f"{name.decode().strip()} chunk" for name in names if name not in _TAG_CHUNKS]
            lost += [f"{name} tag" for name in self.tags.info_only]
        if container != "FLAC":
            lost += [_FLAC_BLOCKS[kind] for kind, _ in self.flac_blocks]
        elif any(len(picture.write()) > xiph.LARGEST_BLOCK for picture in self.tags.pictures):
            lost.append("largest picture")
        if container in ("FLAC", "OGG"):
            lost += [f"{name} tag" for name in self.tags.unfit_for_vorbis()]
        layout, channels, codec = self.layout, target.channels, target.subtype
        keeps_mask = layout.is_implied(channels) if container == "OGG" else container == "FLAC"
        if layout.ambisonic and not (codec == "OPUS" if layout.ambix else container in WAVE_FAMILY):
            lost.append("ambisonic flag")
        elif layout.mask.bit_count() > 2 and not (keeps_mask or container in WAVE_FAMILY):
            lost.append("channel layout")
        if container in ("CAF", "W64") and self.tags.as_id3():
            lost.append("tags and chapters" if self.tags.chapters else "tags")
        invents_labels = codec == "VORBIS" and channels in IMPLIED_MASKS and not layout.mask
        said = resampling(target.rate, target.stored_rate, container)
        return [*said, *lacking(container, lost), *[mislabelled("Vorbis")] * invents_labels]


def lacking(output: str, lost: Iterable[str]) -> list[Message]:
    """One warning about all that is lost, if anything is."""
    listed = ", ".join(dict.fromkeys(lost))
    cause = f"the {output} output lacks the input's {listed}"
    return [Message("not_carried", cause)] if listed else []


def mislabelled(output: str) -> Message:
    cause = f"the {output} output labels its channels as loudspeakers, which the input does not"
    return Message("mislabelled", cause, "write .wav if they are microphones")


def read_metadata(reader: AudioReader, keep_location: bool = False) -> Metadata:
    """Damaged tags cost a warning, never the audio."""
    metadata, info = Metadata(), reader.info
    if reader.decoder:
        metadata.layout = reader.decoder.layout
    elif info.format == "FLAC":
        metadata.layout = ChannelLayout(IMPLIED_MASKS.get(info.channels, 0))
    with reader.path.open("rb") as file:
        if info.format == "OGG" and not reader.decoder:
            metadata.layout = xiph.ogg_layout(file, info.channels)
        try:
            if table := read_chunks(file):
                _read_chunked(file, table, metadata)
            elif info.format == "FLAC":
                _read_flac(file, info.seconds, metadata)
            elif info.format.startswith("OGG") and (comments := xiph.ogg_comments(file)):
                metadata.tags.add_vorbis(xiph.parse_comments(comments), info.seconds)
            elif info.format == "MP3":
                _read_id3(file, metadata)
            elif reader.decoder:
                _read_media(reader.path, reader.decoder, metadata.tags)
            else:
                _warn(metadata, f"any metadata in {info.format} is not carried over")
            if mask := metadata.tags.text.pop(MASK_TAG, None):
                metadata.layout = ChannelLayout(int(mask[0], 16) & 0xFFFFFFFF)
        except (ValueError, struct.error):
            _warn(metadata, "some of its tags are damaged and could not be read")
    if not reader.is_whole:
        # The time code, markers, chapters and track names of the whole would be wrong for a part.
        return Metadata(layout=metadata.layout if reader.has_all_channels else ChannelLayout())
    if not keep_location:
        metadata.leave_out_location()
    return metadata


def _warn(metadata: Metadata, cause: str) -> None:
    metadata.warnings.append(Message("tags_lost", cause))


def _refreshed(name: bytes, body: bytes) -> bytes:
    """A chunk without what it says about the level of the old samples."""
    if name.upper() == b"ID3 ":
        with suppress(ValueError):
            return fresh_id3(body)
    if name == b"bext" and body[_BEXT_VERSION] == b"\2\0" and any(body[_BEXT_LOUDNESS]):
        return body[: _BEXT_LOUDNESS.start] + 5 * _NOT_MEASURED + body[_BEXT_LOUDNESS.stop :]
    return _IXML_LOUDNESS.sub(b"", body) if name == b"iXML" else body


def _read_chunked(file: BinaryIO, table: ChunkTable, metadata: Metadata) -> None:
    metadata.magic, side, room = table.magic, metadata.before, _MOST_BYTES
    for chunk in table.chunks:
        if chunk.kind == b"fmt ":
            metadata.layout = parse_layout(chunk.read(file, 40), table.order)
        elif chunk.kind in (b"data", b"SSND"):
            side = metadata.after
        elif chunk.kind not in _REWRITTEN | _FILLER | _STALE:
            if chunk.size > room:
                _warn(metadata, f"its {chunk.kind.decode()} chunk is too large to keep")
            elif not (body := chunk.read(file, room)).startswith(OWN_CHUNK + MADE_BY.encode()):
                side.append((chunk.kind, _refreshed(chunk.kind, body)))
                room -= chunk.size
    for name, body in metadata.before + metadata.after:
        if name == b"LIST":
            metadata.tags.add_info(body, table.order)
        elif name in _AIFF_TEXT:
            metadata.tags.add_bytes(_AIFF_TEXT[name], body)
        elif name.upper() == b"ID3 " and body:
            metadata.tags.add_id3(body)


def _read_flac(file: BinaryIO, seconds: float, metadata: Metadata) -> None:
    for kind, body in xiph.read_blocks(file):
        if kind == xiph.COMMENTS:
            metadata.tags.add_vorbis(xiph.parse_comments(body), seconds)
        elif kind == xiph.PICTURE:
            metadata.tags.pictures.append(xiph.Picture.parse(body))
        elif kind in _FLAC_BLOCKS:
            metadata.flac_blocks.append((kind, body))
    if id3.after_tags(file):
        own = dict(metadata.tags.text)
        _read_id3(file, metadata)
        metadata.tags.text |= own
        metadata.tags.frames = None


def _read_id3(file: BinaryIO, metadata: Metadata) -> None:
    if b"APETAGEX" in read_at(file, -160):
        _warn(metadata, "its APE tag is not carried over")
    if size := id3.tag_size(read_at(file, 0, 10)):
        metadata.tags.add_id3(read_at(file, 0, size))
    metadata.tags.add_id3_version_one(read_at(file, -128))


def _read_media(path: Path, decoder: Decoder, tags: Tags) -> None:
    """The text, chapters and covers of any other container, as FFmpeg has them."""
    with tracks.open_file(path) as container:
        found = dict(container.metadata)
        if container.format.name == "ogg":
            found |= container.streams.audio[decoder.track - 1].metadata
        if time_code := tracks.time_code_of(container):
            found["timecode"] = time_code
        for name, value in carried(found).items():
            tags.text[_FFMPEG_NAMES.get(name.lower(), name.lower())] = [value]
        for chapter in container.chapters():
            times = (float(chapter[key] * chapter["time_base"]) for key in ("start", "end"))
            start, end = (max(time - (decoder.origin or 0), 0) for time in times)
            names = {name.lower(): value for name, value in chapter["metadata"].items()}
            tags.chapters.append(Chapter(start, end, names.get("title", "")))
        covers = list(filter(tracks.is_cover, container.streams.video))
        for content in map(bytes, islice(container.demux(covers), len(covers))):
            is_png = content.startswith(b"\x89PNG")
            tags.pictures.append(xiph.Picture(content, "image/png" if is_png else "image/jpeg"))
