"""Audio files, saved rooms and weights, and running a model over many or long files."""

from ddsp_dereverb.io.audio import AudioWarning, audio_info, read_audio, write_audio
from ddsp_dereverb.io.batch import dereverb_files, separate_files
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.formats import AudioInfo
from ddsp_dereverb.io.options import BatchOptions, FileResult
from ddsp_dereverb.io.rooms import load_room, save_room
from ddsp_dereverb.io.weights import load_weights, save_weights

__all__ = [
    "AudioInfo",
    "AudioWarning",
    "BatchOptions",
    "FileResult",
    "audio_info",
    "dereverb_files",
    "find_audio",
    "load_room",
    "load_weights",
    "read_audio",
    "save_room",
    "save_weights",
    "separate_files",
    "write_audio",
]
