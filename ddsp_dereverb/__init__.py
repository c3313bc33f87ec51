"""Take the room out of recordings, and measure that room.

room = Room.from_sweep(recorded, played, rate)
dry = Dereverb(room)(audio, rate)
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from ddsp_dereverb import moved

if TYPE_CHECKING:
    from ddsp_dereverb.dereverb.room import Room
    from ddsp_dereverb.errors import InputError
    from ddsp_dereverb.pretrained import BlindT60, Dereverb, LiveDereverb, Separator
    from ddsp_dereverb.streams import Stream

__all__ = ["BlindT60", "Dereverb", "InputError", "LiveDereverb", "Room", "Separator", "Stream"]

moved.install()

# These libraries report to their makers unless told otherwise before they are imported. The last
# switch keeps transformers from sending a recogniser's name to a public conversion service.
for _switch in (
    "ORT_DISABLE_TELEMETRY",
    "HF_HUB_DISABLE_TELEMETRY",
    "DISABLE_SAFETENSORS_CONVERSION",
):
    os.environ.setdefault(_switch, "1")

# Imported on first use, so that the command line's help does not wait for torch.
_HOMES = {
    "BlindT60": "pretrained",
    "Dereverb": "pretrained",
    "InputError": "errors",
    "LiveDereverb": "pretrained",
    "Room": "dereverb.room",
    "Separator": "pretrained",
    "Stream": "streams",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
