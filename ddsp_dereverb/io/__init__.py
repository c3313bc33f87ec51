"""Audio files, saved rooms and weights, and running a model over many or long files."""

from ddsp_dereverb.io.audio import AudioInfo, AudioWarning, audio_info, read_audio, write_audio
from ddsp_dereverb.io.find import find_audio

__all__ = ["AudioInfo", "AudioWarning", "audio_info", "find_audio", "read_audio", "write_audio"]
