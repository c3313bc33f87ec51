"""Title, artist, cover and so on, translated between ID3, Vorbis comments and RIFF INFO."""

import base64
import io
import re
import struct
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from mutagen import MutagenError, id3
from mutagen.flac import Picture

from ddsp_dereverb.io.containers.chunks import pack_chunk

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
}
_FROM_ID3 = {frame: name for name, (frame, _) in _FIELDS.items()}
_FROM_INFO = {info: name for name, (_, info) in _FIELDS.items() if info}
_VORBIS_NAME = re.compile(r"[ -<>-}]+")
_OGG_PICTURE = "metadata_block_picture"


@dataclass
class Tags:
    """Text by lower-case Vorbis name. `frames` is the source's own ID3, which is kept whole."""

    text: dict[str, list[str]] = field(default_factory=dict)
    pictures: list[Picture] = field(default_factory=list)
    frames: id3.ID3 | None = None

    def add_picture(self, data: bytes, mime: str, kind: int = 3, description: str = "") -> None:
        picture = Picture()
        picture.data, picture.mime, picture.type, picture.desc = data, mime, kind, description
        self.pictures.append(picture)

    def add_id3(self, frames: id3.ID3) -> None:
        self.frames = frames
        for frame in frames.values():
            name = frame.desc.lower() if frame.FrameID == "TXXX" else _FROM_ID3.get(frame.FrameID)
            if frame.FrameID == "APIC":
                self.add_picture(frame.data, frame.mime, frame.type, frame.desc)
            # Comments with a description are players' private notes, such as iTunNORM.
            elif name and not (frame.FrameID == "COMM" and frame.desc):
                self.text[name] = [str(value) for value in frame.text]

    def add_vorbis(self, comments: Iterable[tuple[str, str]]) -> None:
        for name, value in comments:
            if name.lower() != _OGG_PICTURE:
                self.text.setdefault(name.lower(), []).append(value)
                continue
            with suppress(ValueError, struct.error, MutagenError):
                self.pictures.append(Picture(base64.b64decode(value)))

    def add_info(self, body: bytes, order: str) -> None:
        """Take the fields in the body of a `LIST` chunk."""
        at = 4
        while body.startswith(b"INFO") and at + 8 <= len(body):
            name, size = struct.unpack_from(f"{order}4sI", body, at)
            if name in _FROM_INFO:
                self.add_bytes(_FROM_INFO[name], body[at + 8 : at + 8 + size])
            at += 8 + size + size % 2

    def add_bytes(self, name: str, value: bytes) -> None:
        """Take text from a format that does not state its encoding."""
        value = value.split(b"\0")[0]
        try:
            self.text.setdefault(name, [value.decode()])
        except UnicodeDecodeError:
            self.text.setdefault(name, [value.decode("latin-1")])

    def as_info(self, order: str) -> bytes:
        """The body of a `LIST` chunk, or nothing if no field fits one."""
        fields = b"".join(
            pack_chunk(info, "; ".join(self.text[name]).encode() + b"\0", order)
            for info, name in _FROM_INFO.items()
            if name in self.text
        )
        return fields and b"INFO" + fields

    def as_id3(self) -> bytes:
        """A whole ID3v2 tag, or nothing if there are no tags."""
        frames = self.frames or self._new_frames()
        if not frames:
            return b""
        buffer = io.BytesIO()
        frames.save(buffer, v1=id3.ID3v1SaveOptions.REMOVE, padding=lambda _: 0)
        return buffer.getvalue()

    def _new_frames(self) -> id3.ID3:
        frames, utf8 = id3.ID3(), id3.Encoding.UTF8
        for name, values in self.text.items():
            if name in _FIELDS:
                frames.add(id3.Frames[_FIELDS[name][0]](encoding=utf8, text=values))
            else:
                frames.add(id3.TXXX(encoding=utf8, desc=name.upper(), text=values))
        for index, each in enumerate(self.pictures):
            picture = id3.APIC(utf8, each.mime, each.type, each.desc, each.data)
            picture.salt = " " * index  # or pictures with one description would replace each other
            frames.add(picture)
        return frames

    def as_vorbis(self, with_pictures: bool) -> list[tuple[str, str]]:
        """Vorbis comments. Ogg holds its pictures among them, and FLAC does not."""
        text = {name: values for name, values in self.text.items() if _VORBIS_NAME.fullmatch(name)}
        if with_pictures:
            text[_OGG_PICTURE] = [base64.b64encode(p.write()).decode() for p in self.pictures]
        return [(name.upper(), value) for name, values in text.items() for value in values]
