"""Files that hold a room or a list, and no audio, known by their content whatever their name."""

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


def stored_kind(path: Path) -> Kind | None:
    """A profile, or a response as SOFA or REW's text. None for audio and all else."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            opening = file.read(1024)
    except OSError:
        return None
    if opening[8:9] == b"{" and _PROFILE_MARK in opening:
        return Kind.PROFILE
    if opening.startswith(SIGNATURE) or (
        path.suffix.lower() not in AUDIO_SUFFIXES and is_rew_text(opening)
    ):
        return Kind.IMPULSE
    return None
