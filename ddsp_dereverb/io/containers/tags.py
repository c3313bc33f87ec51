"""Title, cover, chapters and so on, translated between ID3, Vorbis comments and RIFF chunks."""

import base64
import functools
import io
import re
import struct
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import av

from ddsp_dereverb.io.containers import id3
from ddsp_dereverb.io.containers.wave import pack_chunk
from ddsp_dereverb.io.containers.xiph import Picture
from ddsp_dereverb.io.marks import MADE_BY

# By Vorbis name: the ID3 frame, and the RIFF INFO field where there is one.
_FIELDS = {
    "title": ("TIT2", b"INAM"),
    "artist": ("TPE1", b"IART"),
    "album": ("TALB", b"IPRD"),
    "date": ("TDRC", b"ICRD"),
    "genre": ("TCON", b"IGNR"),
    "comment": ("COMM", b"ICMT"),
    "copyright": ("TCOP", b"ICOP"),
    "tracknumber": ("TRCK", b"ITRK"),
    "albumartist": ("TPE2", None),
    "composer": ("TCOM", None),
    "discnumber": ("TPOS", None),
    "isrc": ("TSRC", None),
    "lyrics": ("USLT", None),
    "subtitle": ("TIT3", None),
    "organization": ("TPUB", None),
    "language": ("TLAN", None),
    "bpm": ("TBPM", None),
    "encodedby": ("TENC", b"ITCH"),
    "encoder": ("TSSE", b"ISFT"),
}
_FROM_ID3 = {frame: name for name, (frame, _) in _FIELDS.items()} | {"TYER": "date"}
_FROM_INFO = {info: name for name, (_, info) in _FIELDS.items() if info}
_VERSION_ONE = ("title", "artist", "album", "date", "comment", "tracknumber", "genre")
_VORBIS_NAME = re.compile(r"[ -<>-}]+")
_OGG_PICTURE = "metadata_block_picture"
_CHAPTER_START = re.compile(r"chapter\d+")
_CLOCK = re.compile(r"(\d{1,3}):(\d\d):(\d\d(?:\.\d*)?)")
# These describe the old encoding, or are rebuilt.
_NOT_MISSED = {"TLEN", "TFLT", "CTOC"}
# The level, the padding and the byte positions of the old samples. A player would act on them.
_STALE_FRAMES = {
    *("RVA", "RVAD", "RVA2", "XRVA", "RGAD"),
    *("MLL", "MLLT", "ASPI", "SEEK", "TSI", "TSIZ"),
}
_STALE_NAME = re.compile(
    r"(.*[.:/])?(replay_?gain|r128_|rg_(radio|audiophile|peak)|(mp3|aac)gain_|itunsmpb|itunnorm"
    r"|itunpgap|gapless_playback|wmadrc|peakvalue|averagelevel)",
    re.IGNORECASE,
)
# What FFmpeg lists as tags, but is about the old container and its packets.
_CONTAINER_FIELD = re.compile(
    r"(major_brand|minor_version|compatible_brands|encoder|duration|bps|number_of_.*|_statistics.*)"
    r"(-\w+)?",
    re.IGNORECASE,
)
_GENRE_NUMBER = re.compile(r"\((\d{1,3}|RX|CR)\)")
_OTHER_GENRES = {"RX": "Remix", "CR": "Cover", "255": ""}


def carried(tags: Mapping[str, str], of_a_copy: bool = False) -> dict[str, str]:
    """Those of FFmpeg's tags that hold for an output. All do for a stream that is copied."""
    return {
        name: value
        for name, value in tags.items()
        if not value.startswith(MADE_BY)
        and (of_a_copy or not (_STALE_NAME.match(name) or _CONTAINER_FIELD.fullmatch(name)))
    }


def genre_names(values: list[str]) -> list[str]:
    """ID3 2.4 has bare numbers. Before, they stand in brackets in front of any words."""
    names = (_genre(part) for value in values for part in _GENRE_NUMBER.split(value))
    return list(dict.fromkeys(filter(None, names)))


@functools.lru_cache
def _genre(code: str) -> str:
    if code in _OTHER_GENRES or not (code.isdecimal() and len(code) <= 3):
        return _OTHER_GENRES.get(code, code.replace("((", "("))
    # FFmpeg has the list of names, and uses it when it reads a tag.
    tag = id3.pack_tag([("TCON", id3.pack_text(code))])
    with av.open(io.BytesIO(tag + b"\xff\xfb\x10\xc4".ljust(104, b"\0") * 4), "r", "mp3") as mp3:
        return mp3.metadata.get("genre", code)


def fresh_id3(tag: bytes) -> bytes:
    """A whole ID3v2 tag without its stale frames, or nothing if it has no others."""
    return id3.rewritten(tag, lambda name, body: b"" if _is_stale_frame(name, body) else body)


def _is_stale_frame(name: str, body: bytes) -> bool:
    label = id3.take_text(body) if name == "PRIV" else id3.texts(name, body)
    return name in _STALE_FRAMES or bool(label and _STALE_NAME.match(label[0]))


def _picture_in(name: str, body: bytes) -> Picture:
    """That of an ID3 frame. Version 2.2 names its format by three letters."""
    head, description, data = id3.split_picture(name, body)
    mime, _ = id3.take_text(head[1:-1])
    if name == "PIC":
        mime = f"image/{mime.lower()}".replace("jpg", "jpeg")
    return Picture(data, mime, head[-1], description)


class Chapter(NamedTuple):
    """Times are in seconds."""

    start: float
    end: float
    title: str


@dataclass
class Tags:
    """Text by lower-case Vorbis name. `frames` is the source's own ID3 tag, which is kept whole.

    `id3_only` and `info_only` name the fields that have no equivalent in other kinds of tag.
    """

    text: dict[str, list[str]] = field(default_factory=dict)
    pictures: list[Picture] = field(default_factory=list)
    frames: bytes | None = None
    chapters: list[Chapter] = field(default_factory=list)
    id3_only: list[str] = field(default_factory=list)
    info_only: list[str] = field(default_factory=list)

    def add_id3(self, tag: bytes) -> None:
        """Take a whole ID3v2 tag."""
        for name, body, _ in id3.frames_in(id3.body_of(tag), tag[3]):
            if _is_stale_frame(name, body):
                continue
            label, values = id3.texts(name, body) or ("", [])
            if name in id3.PICTURES:
                self.pictures.append(_picture_in(name, body))
            elif name == "CHAP":
                times, packed = id3.split_chapter(body)
                start, end = struct.unpack(">II", times)
                frames = {code: each for code, each, _ in id3.frames_in(packed, tag[3])}
                stored = frames.pop("TIT2", id3.pack_text())
                title, _ = id3.take_text(stored[1:], stored[0])
                self.chapters.append(Chapter(start / 1e3, end / 1e3, title))
                self.id3_only += [f"chapter {code}" for code in frames]
            elif name == "TXXX" or (name == "COMM" and label):
                # Those that start so are a player's notes on the old encoding.
                self.text |= {} if label.startswith("iTun") else {label.lower(): values}
            elif name in _FROM_ID3:
                self.text[_FROM_ID3[name]] = genre_names(values) if name == "TCON" else values
            elif name not in _NOT_MISSED:
                self.id3_only.append(name)
        self.frames = fresh_id3(tag)

    def add_vorbis(self, comments: Iterable[tuple[str, str]], seconds: float = 0.0) -> None:
        """`seconds` is the length of the audio, where the last chapter ends."""
        for name, value in comments:
            if name.lower() == _OGG_PICTURE:
                self.pictures.append(Picture.parse(base64.b64decode(value)))
            elif not _STALE_NAME.match(name):
                self.text.setdefault(name.lower(), []).append(value)
        starts = []
        for name in list(filter(_CHAPTER_START.fullmatch, self.text)):
            if clock := _CLOCK.fullmatch(self.text[name][0]):
                del self.text[name]
                time = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
                starts.append((time, self.text.pop(f"{name}name", [""])[0]))
        starts.sort()
        ends = [*(time for time, _ in starts[1:]), seconds]
        for (start, title), end in zip(starts, ends, strict=False):
            self.chapters.append(Chapter(start, max(start, end), title))

    def add_info(self, body: bytes, order: str) -> None:
        """Take the fields in the body of a `LIST` chunk."""
        at = 4
        while body.startswith(b"INFO") and at + 8 <= len(body):
            name, size = struct.unpack_from(f"{order}4sI", body, at)
            if name in _FROM_INFO:
                self.add_bytes(_FROM_INFO[name], body[at + 8 : at + 8 + size])
            elif name.isalnum():
                self.info_only.append(name.decode())
            at += 8 + size + size % 2

    def add_bytes(self, name: str, value: bytes) -> None:
        """Take text from a format that does not state its encoding."""
        value = value.split(b"\0")[0]
        try:
            self.text.setdefault(name, [value.decode()])
        except UnicodeDecodeError:
            self.text.setdefault(name, [value.decode("latin-1")])

    def add_id3_version_one(self, last_bytes: bytes) -> None:
        """Take from a file's last 128 bytes the fields that are missing so far."""
        if len(last_bytes) != 128 or not last_bytes.startswith(b"TAG"):
            return
        *raw, genre = struct.unpack("3x30s30s30s4s30sB", last_bytes)
        known, track = len(self.text), 0 if last_bytes[125] else last_bytes[126]
        raw += [b"%d" % track if track else b"", _genre(str(genre or 255)).encode()]
        for name, value in zip(_VERSION_ONE, raw, strict=True):
            if value := value.split(b"\0")[0].strip():
                self.add_bytes(name, value)
        if len(self.text) > known and not self.id3_only:  # or it cannot be rebuilt without loss
            self.frames = None

    def as_info(self, order: str) -> bytes:
        """The body of a `LIST` chunk, or nothing if no field fits one."""
        fields = b"".join(
            pack_chunk(info, "; ".join(self.text[name]).encode() + b"\0", order)
            for info, name in _FROM_INFO.items()
            if name in self.text
        )
        return fields and b"INFO" + fields

    def as_markers(self, rate: int) -> list[tuple[bytes, bytes]]:
        """The chapters as the WAV chunks that editors show as markers."""
        points, labels = struct.pack("<I", len(self.chapters)), b"adtl"
        for number, chapter in enumerate(self.chapters):
            at = min(round(chapter.start * rate), 2**32 - 1)
            points += struct.pack("<II4sIII", number, at, b"data", 0, 0, at)
            label = struct.pack("<I", number) + chapter.title.encode() + b"\0"
            labels += pack_chunk(b"labl", label, "<")
        return [(b"cue ", points), (b"LIST", labels)] if self.chapters else []

    def as_id3(self) -> bytes:
        """A whole ID3v2 tag, or nothing if there are no tags."""
        return self.frames or id3.pack_tag(self._new_frames())

    def _new_frames(self) -> Iterator[id3.Frame]:
        for name, values in self.text.items():
            frame = _FIELDS[name][0] if name in _FIELDS else "TXXX"
            lead = {"TXXX": [name.upper()], "COMM": ["XXX"], "USLT": ["XXX"]}.get(frame, [])
            yield frame, id3.pack_text(*lead, *values)
        for each in self.pictures:
            kind = id3.pack_text(each.mime, "") + bytes([each.type % 256])
            yield "APIC", kind + id3.encoded([each.desc], kind[0]) + each.data
        names = [b"ch%d\0" % index for index in range(len(self.chapters))]
        if listed := names[:255]:
            yield "CTOC", b"toc\0\3" + bytes([len(listed)]) + b"".join(listed)
        for key, chapter in zip(names, self.chapters, strict=True):
            times = (min(round(1000 * time), 2**32 - 1) for time in chapter[:2])
            title = id3.pack_frames([("TIT2", id3.pack_text(chapter.title))])
            yield "CHAP", key + struct.pack(">II", *times) + b"\xff" * 8 + title

    def unfit_for_vorbis(self) -> list[str]:
        return self.id3_only + [name for name in self.text if not _VORBIS_NAME.fullmatch(name)]

    def as_vorbis(self, with_pictures: bool) -> list[tuple[str, str]]:
        """Vorbis comments. Ogg holds its pictures among them, and FLAC does not."""
        text = {name: values for name, values in self.text.items() if _VORBIS_NAME.fullmatch(name)}
        for number, chapter in enumerate(self.chapters):
            minutes, milliseconds = divmod(round(1000 * chapter.start), 60_000)
            clock = f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
            text |= {f"chapter{number:03}": [clock], f"chapter{number:03}name": [chapter.title]}
        if with_pictures:
            text[_OGG_PICTURE] = [base64.b64encode(p.write()).decode() for p in self.pictures]
        return [(name.upper(), value) for name, values in text.items() for value in values]
