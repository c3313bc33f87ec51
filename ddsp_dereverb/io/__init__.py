"""Audio files, and saved rooms and weights.

Each name is imported on first use, so that weights load where no audio library is installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddsp_dereverb.errors import AudioWarning
    from ddsp_dereverb.io.audio import audio_info, read_audio, write_audio
    from ddsp_dereverb.io.find import find_audio
    from ddsp_dereverb.io.formats import AudioInfo
    from ddsp_dereverb.io.manifests import Manifest, read_entry, read_manifest
    from ddsp_dereverb.io.responses import read_response, write_response
    from ddsp_dereverb.io.saved.rooms import load_room, save_room
    from ddsp_dereverb.io.saved.weights import load_weights, save_weights

_HOMES = {
    "AudioInfo": "io.formats",
    "AudioWarning": "errors",
    "Manifest": "io.manifests",
    "audio_info": "io.audio",
    "find_audio": "io.find",
    "load_room": "io.saved.rooms",
    "load_weights": "io.saved.weights",
    "read_audio": "io.audio",
    "read_entry": "io.manifests",
    "read_manifest": "io.manifests",
    "read_response": "io.responses",
    "save_room": "io.saved.rooms",
    "save_weights": "io.saved.weights",
    "write_audio": "io.audio",
    "write_response": "io.responses",
}
__all__ = [
    "AudioInfo",
    "AudioWarning",
    "Manifest",
    "audio_info",
    "find_audio",
    "load_room",
    "load_weights",
    "read_audio",
    "read_entry",
    "read_manifest",
    "read_response",
    "save_room",
    "save_weights",
    "write_audio",
    "write_response",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"ddsp_dereverb.{_HOMES[name]}"), name)
