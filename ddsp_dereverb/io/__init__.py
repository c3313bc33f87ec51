"""Audio files, and saved rooms and weights.

Each name is imported on first use, so that weights load where no audio library is installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddsp_dereverb.errors import AudioWarning as AudioWarning
    from ddsp_dereverb.io.audio import audio_info as audio_info
    from ddsp_dereverb.io.audio import read_audio as read_audio
    from ddsp_dereverb.io.audio import write_audio as write_audio
    from ddsp_dereverb.io.find import find_audio as find_audio
    from ddsp_dereverb.io.formats import AudioInfo as AudioInfo
    from ddsp_dereverb.io.manifests import Manifest as Manifest
    from ddsp_dereverb.io.manifests import read_entry as read_entry
    from ddsp_dereverb.io.manifests import read_manifest as read_manifest
    from ddsp_dereverb.io.responses import read_response as read_response
    from ddsp_dereverb.io.responses import write_response as write_response
    from ddsp_dereverb.io.saved.rooms import load_room as load_room
    from ddsp_dereverb.io.saved.rooms import save_room as save_room
    from ddsp_dereverb.io.saved.weights import load_weights as load_weights
    from ddsp_dereverb.io.saved.weights import save_weights as save_weights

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
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"ddsp_dereverb.{_HOMES[name]}"), name)
