"""Audio files, and saved rooms and weights.

Each name is imported on first use, so that weights load where no audio library is installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddsp_dereverb.errors import AudioWarning as AudioWarning
    from ddsp_dereverb.io.audio import *  # noqa: F403
    from ddsp_dereverb.io.find import find_audio as find_audio
    from ddsp_dereverb.io.manifests import *  # noqa: F403
    from ddsp_dereverb.io.responses import *  # noqa: F403
    from ddsp_dereverb.io.saved import *  # noqa: F403

_NAMES = {
    "errors": ("AudioWarning",),
    "io.audio": ("AudioInfo", "audio_info", "read_audio", "write_audio"),
    "io.find": ("find_audio",),
    "io.manifests": ("Manifest", "read_entry", "read_manifest"),
    "io.responses": ("read_response", "write_response"),
    "io.saved": ("load_room", "save_room", "load_weights", "save_weights"),
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"ddsp_dereverb.{_HOMES[name]}"), name)
