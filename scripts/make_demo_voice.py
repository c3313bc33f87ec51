"""Remake the demo's voice, which is synthetic speech.

    pip install piper-tts huggingface_hub soundfile

The project does not need Piper, so give it an environment of its own. The voice is fetched from
Hugging Face once. Piper draws its own noise, so each run gives a slightly different reading.
"""

from pathlib import Path

import numpy as np
import soundfile
from huggingface_hub import hf_hub_download
from piper import PiperVoice

CLIP = Path(__file__).parents[1] / "ddsp_dereverb/report/demo_voice.flac"
REPOSITORY, VOICE = "rhasspy/piper-voices", "ljspeech"
TEXT = "This voice was made by a computer. Listen to how the room rings after each word."
PAUSE_SECONDS = 0.4


def piper_voice(name: str) -> PiperVoice:
    stem = f"en/en_US/{name}/medium/en_US-{name}-medium"
    model, config = (hf_hub_download(REPOSITORY, stem + end) for end in (".onnx", ".onnx.json"))
    return PiperVoice.load(model, config)


def main() -> None:
    voice = piper_voice(VOICE)
    rate = voice.config.sample_rate
    pause = (round(PAUSE_SECONDS * rate), 0)
    audio = np.concatenate([np.pad(x.audio_float_array, pause) for x in voice.synthesize(TEXT)])
    with soundfile.SoundFile(CLIP, "w", rate, 1, "PCM_16") as file:
        file.title = TEXT
        file.comment = f"Synthetic speech, by Piper's voice en_US-{VOICE}-medium"
        file.write(0.5 * audio / np.abs(audio).max())


if __name__ == "__main__":
    main()
