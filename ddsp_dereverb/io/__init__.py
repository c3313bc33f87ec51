"""Audio files, and saved rooms and weights.

This list is for users. It reaches up to `batches`, so our own code imports from the modules.
"""

from typing import TYPE_CHECKING

from ddsp_dereverb.errors import AudioWarning
from ddsp_dereverb.io.audio import audio_info, read_audio, write_audio
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.formats import AudioInfo
from ddsp_dereverb.io.manifests import Manifest, read_entry, read_manifest
from ddsp_dereverb.io.responses import read_response, write_response
from ddsp_dereverb.io.saved.rooms import load_room, save_room
from ddsp_dereverb.io.saved.weights import load_weights, save_weights

if TYPE_CHECKING:  # `moved` hands these out, since they were released under this package
    from ddsp_dereverb.batches import BatchOptions, FileResult, dereverb_files, separate_files

__all__ = [
    "AudioInfo",
    "AudioWarning",
    "BatchOptions",
    "FileResult",
    "Manifest",
    "audio_info",
    "dereverb_files",
    "find_audio",
    "load_room",
    "load_weights",
    "read_audio",
    "read_entry",
    "read_manifest",
    "read_response",
    "save_room",
    "save_weights",
    "separate_files",
    "write_audio",
    "write_response",
]
