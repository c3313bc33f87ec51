"""What FFmpeg does not write into an MP4's index, taken from that of the source."""

import re

from ddsp_dereverb.io.containers.boxes import Box, descriptions, handler

_AMBISONIC_BOX = re.compile(rb"\0\0..SA3D", re.DOTALL)


def can_graft(track: Box) -> bool:
    """FFmpeg files all packets under one description. A hint track points at the old sound."""
    return int.from_bytes(descriptions(track).body[4:8]) == 1 and handler(track) != b"hint"


def graft_data(written: Box, original: Box) -> None:
    """Say what the packets of a data track are, such as a camera's motion and settings."""
    descriptions(written).body = descriptions(original).body
    written.at(b"mdia", b"hdlr").body = original.at(b"mdia", b"hdlr").body
    media, tables = written.at(b"mdia", b"minf"), (b"dinf", b"stbl")
    headers = [box for box in original.at(b"mdia", b"minf").children if box.kind not in tables]
    media.children = headers + [box for box in media.children if box.kind in tables]
    for references in original.all(b"tref"):
        written.put(references, after=b"tkhd")


def graft_ambisonics(written: Box, original: Box) -> None:
    """The box by which a 360-degree camera marks its sound, whatever the codec."""
    own, box = descriptions(original).body, descriptions(written)
    if (found := _AMBISONIC_BOX.search(own)) and not _AMBISONIC_BOX.search(box.body):
        entry = box.body[12:] + own[found.start() :][: int.from_bytes(found[0][:4])]
        box.body = box.body[:8] + (4 + len(entry)).to_bytes(4) + entry


def remove_labels(written: Box) -> None:
    """From PCM, so that no player takes a microphone for a loudspeaker."""
    box = descriptions(written)
    box.body = box.body.replace(b"chnl", b"free", 1)
