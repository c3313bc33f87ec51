"""Finding where a recording was made, in tags, chunks, pictures and tracks, to leave that out.

What has a fixed layout is blanked in place, so that no size or offset around it changes.
"""

import re
import zlib
from collections.abc import Iterable, Mapping

from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.containers import id3

_NAME = (
    r"(?<!al)(?<!\bre)(?<!schema)location"
    r"|gps|geo(?:tag|loc|pos|coord)|latitude|longt?itude|altitude|iso6709"
    r"|coordinates|:(?:city|state|country)|(?<![a-z])(?:geo|lat|lon|lng|loc)(?![a-z])"
)
_DEGREES = r"[-+]?\d{1,3}\.\d{3,17}"
_ANGLE = r"""\d(?:[0-9.,'" ]|[^\0-\x7f]){3,24}"""
_POSITION = (
    r"[-+]\d{1,6}\.\d{2,17}[-+]\d{1,7}\.\d\d[-+\d./]*"  # ISO 6709
    r"|(?<![a-z])(?:gps[a-z_]{0,9}|geo|home(?=\()|m?lat|latitude|m?lon|lng|longt?itude)"
    rf"\W{{1,4}}{_DEGREES}(?:[,; ]+{_DEGREES})*"
    rf"|{_DEGREES}\d(?:[,;] ?|/|%2C){_DEGREES}\d"
    rf"|{_ANGLE}(?-i:[NS])[,; ]+{_ANGLE}(?-i:[EW])\b"
    rf"|\b(?-i:[NS]):? ?{_ANGLE}(?-i:[EW]):? ?{_ANGLE}"
)
# A title may well start with "City:", so these count only where a name cannot be mistaken.
_KEY_NAME = rf"{_NAME}|(?<![a-z])(?:loc[ai]|xyz|city|place|venue)(?![a-z])"
_FIELD, _KEY = (rf"(?=[\w:.-]{{0,40}}?(?:{name}))[\w:.-]+" for name in (_NAME, _KEY_NAME))
_NAMED = re.compile(_KEY_NAME, re.IGNORECASE)
_POSITIONED = re.compile(_POSITION, re.IGNORECASE)
_STATED = re.compile(
    rf"<({_KEY})(?:\s[^<>]*)?(?:/>|>.{{0,9999}}?</\1>)"  # in XML, an element or an attribute
    rf"""|(?<=\s){_KEY}=(?:"[^"]*"|'[^']*')"""
    rf'|"{_KEY}":\s*"[^"]*",?'  # in JSON
    # A line, as in bext or GUANO. Within XML, it ends where its element does.
    rf"|(?<![^\r\n\0>])(?:\w+\||recording )?{_FIELD}[\w ]{{0,20}}[:=](?:(?!</)[^\r\n\0])+"
    rf"|<NAME>{_KEY}</NAME>\s*<TYPE>.{{0,999}}?</VALUE>"  # Steinberg's, in iXML
    rf"|{_POSITION}",
    re.IGNORECASE | re.DOTALL,
)
_UTF16 = re.compile(r"(?:[^\0]\0){8,}")
# How the notes of a JPEG, a PNG and a WebP start, and EXIF's or IPTC's signs of a place in them.
_PICTURE_NOTES = re.compile(
    rb"\xff[\xe1\xed](?P<jpeg>..)(?=Exif|http|Photoshop)"
    rb"|(?P<png>\0...)(?:eXIf|[tzi][EXT]Xt)|(?:EXIF|XMP )(?P<webp>...\0)",
    re.DOTALL,
)
_PICTURE_PLACE = re.compile(
    rb"\x88\x25\0[\4\r]|\x25\x88[\4\r]\0|\x1c\x02[\x5a\x5c]|Raw profile type (?!ic[cm])|xmp\0\x01"
)
# AVCHD has its own within the picture's stream: their id and count, and then five bytes each.
CAMCORDER_NOTES = bytes.fromhex("17ee8c60f84d11d98cd60800200c9a66") + b"MDPM"
_CAMCORDER_PLACE = re.compile(rb"\xb1[NS]\0")
# In `bext`, SMPTE's extended UMID has altitude, longitude and latitude.
_UMID_LENGTH, _EXTENDED, _UMID_PLACE = slice(360, 361), b"\x33", slice(388, 400)
# The data tracks that can be looked into, and the start of a position in a packet of each.
_TRACK_PLACE = {
    "gpmd": rb"GPS[59]",
    "camm": rb"^..[\5\6]\0",
    "rtmd": rb"\x85[\2\4]\x00\x18",
    "mebx": rb"quicktime.location",
    **dict.fromkeys(("subtitle", "attachment", "timed_id3", "scte_35"), rb"\blat=.-?\d"),
}


def left_out(places: Iterable[str]) -> list[Message]:
    """One warning about all the `places` in which it was found, if there are any."""
    listed = ", ".join(dict.fromkeys(places))
    cause = f"what may tell where it was recorded is left out: {listed}"
    remedy = "pass `keep_location=True` to keep it"
    return [Message("location_left_out", cause, remedy)] if listed else []


def cut(name: str, value: str) -> str:
    """What is left of a tag: nothing if it is named for a place, or else all but a place in it."""
    return "" if _NAMED.search(name) else _STATED.sub("", value)


def without_location(tags: Mapping[str, str]) -> dict[str, str]:
    return {name: left for name, value in tags.items() if (left := cut(name, value))}


def blank_text(content: bytes) -> bytes:
    """XML, lines of fields, or any bytes with text among them."""
    text = _blank(content.decode("latin-1"))
    text = _UTF16.sub(lambda wide: "\0".join(_blank(wide[0][::2])) + "\0", text)
    return text.encode("latin-1")


def _blank(text: str) -> str:
    return _STATED.sub(lambda found: " " * len(found[0]), text)


def blank_chunk(body: bytes, name: bytes = b"") -> bytes:
    """A chunk of a WAV or AIFF, or any other bytes that may hold text or a picture."""
    if name.upper() == b"ID3 ":
        return blank_id3(body)
    if name == b"bext" and body[_UMID_LENGTH] == _EXTENDED and len(body) >= _UMID_PLACE.stop:
        body = body[: _UMID_PLACE.start] + bytes(12) + body[_UMID_PLACE.stop :]
    return blank_text(blank_picture(body))


def blank_id3(tag: bytes) -> bytes:
    try:
        return id3.rewritten(tag, _cut_id3_frame)
    except ValueError:
        return blank_chunk(tag)


def _cut_id3_frame(name: str, body: bytes) -> bytes:
    if name in id3.PICTURES:
        head, description, data = id3.split_picture(name, body)
        if (left := cut("", description)) == description:
            return body.removesuffix(data) + blank_picture(data)
        return head + id3.encoded([left], body[0]) + blank_picture(data)
    if found := id3.texts(name, body):
        label, values = found
        if (kept := [cut(label, value) for value in values]) == values:
            return body
        return id3.with_texts(name, body, label, kept) if any(kept) else b""
    is_named = name == "PRIV" and _NAMED.search(id3.take_text(body)[0])
    return b"" if is_named else blank_chunk(body)


def blank_picture(content: bytes) -> bytes:
    """A picture, or bytes that hold one. Each note that gives a place becomes an empty one."""
    result = bytearray(content)
    for found in _PICTURE_NOTES.finditer(content):
        size = int.from_bytes(found[found.lastgroup or 0], "little" if found["webp"] else "big")
        start, size = found.end(), size - 2 * bool(found["jpeg"])
        note = content[start : start + size]
        if len(note) == size and (_PICTURE_PLACE.search(note) or blank_text(note) != note):
            result[start : start + size] = empty = bytes(size)
            if found["png"]:
                chunk = b"juNk" + empty
                result[start - 4 : start + size + 4] = chunk + zlib.crc32(chunk).to_bytes(4)
    return bytes(result)


def blank_frame(packet: bytes) -> bytes:
    """A packet of a cover or of a film."""
    if packet.startswith((b"\xff\xd8\xff", b"\x89PNG", b"RIFF")):
        return blank_picture(packet)
    before, found, after = packet.partition(CAMCORDER_NOTES)
    size = 1 + 5 * int.from_bytes(after[:1])
    if not _CAMCORDER_PLACE.search(after[:size]):
        return packet
    # Bytes up to 3 stay, since H.264 frames its units with them.
    return before + bytes(min(byte, 4) for byte in found + after[:size]) + after[size:]


def track_tells(kind: str, packets: Iterable[bytes]) -> bool:
    """Whether a track that is neither sound nor picture may. An unknown `kind`, as DJI's, does."""
    return kind not in _TRACK_PLACE or any(
        re.search(_TRACK_PLACE[kind], each, re.DOTALL)
        or _POSITIONED.search(each.decode("latin-1"))
        or (kind == "attachment" and blank_picture(each) != each)
        for each in packets
    )
