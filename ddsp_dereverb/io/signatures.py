"""Files that hold a room or a list, and no audio, known by their content whatever their name."""

from contextlib import suppress
from pathlib import Path

from ddsp_dereverb.acoustics.kinds import Kind
from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
from ddsp_dereverb.io.rew import is_rew_text
from ddsp_dereverb.io.sofa import SIGNATURE

IS_A_MANIFEST = Message(
    "is_manifest",
    "is not audio, but a manifest",
    "give it as `Manifest(path)`, or open it with `read_manifest`",
)
# A profile's header is JSON within JSON, after eight bytes of length.
_PROFILE_MARK = rb"\"kind\": \"room profile\""


def opening_of(path: Path) -> bytes:
    """Nothing for what cannot be read as a file, of which its reader will give the cause."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(1024)
    return b""


def stored_kind(path: Path) -> Kind | None:
    """A profile, or a response as SOFA or REW's text. None for audio and all else."""
    opening = opening_of(path)
    if opening[8:9] == b"{" and _PROFILE_MARK in opening:
        return Kind.PROFILE
    is_text = path.suffix.lower() not in AUDIO_SUFFIXES and is_rew_text(opening)
    return Kind.IMPULSE if is_text or opening.startswith(SIGNATURE) else None
