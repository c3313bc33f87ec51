"""Have two Piper voices read sentences of a text, as clean speech to train on.

    python scripts/make_training_voices.py TEXT FOLDER

It runs in the environment that `make_demo_voice.py` describes.
"""

import argparse
import random
import re
from pathlib import Path

import numpy as np
import soundfile
from make_demo_voice import piper_voice
from piper import PiperVoice, SynthesisConfig

VOICES, LEAST_SECONDS = ("john", "ljspeech"), 8
# Training holds out whole folders. With many of them, it loses neither voice.
FILES_PER_FOLDER = 3


def plain_sentences(text: str) -> list[str]:
    sentences = re.split(r"(?<=[.?!]) ", " ".join(text.split()))
    return sorted({x for x in sentences if re.fullmatch(r"[A-Z][a-z ,']{35,150}[.?!]", x)})


def reading(voice: PiperVoice, sentences: list[str], rng: random.Random) -> np.ndarray:
    pace, rate = SynthesisConfig(length_scale=rng.uniform(0.85, 1.2)), voice.config.sample_rate
    parts: list[np.ndarray] = []
    while sum(map(len, parts)) < LEAST_SECONDS * rate:
        parts += [x.audio_float_array for x in voice.synthesize(rng.choice(sentences), pace)]
        parts.append(np.zeros(round(rng.uniform(0.1, 0.5) * rate)))
    return 0.7 * np.concatenate(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("text", type=Path, help="English prose, in UTF-8")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--minutes", type=float, default=7, help="of each voice")
    given, rng = parser.parse_args(), random.Random(1)
    if not (sentences := plain_sentences(given.text.read_text("utf-8-sig"))):
        parser.error(f"{given.text} has no sentence of plain words; give English prose")
    for name in VOICES:
        voice, number, seconds = piper_voice(name), 0, 0.0
        while seconds < 60 * given.minutes:
            audio, rate = reading(voice, sentences, rng), voice.config.sample_rate
            path = given.folder / f"{name}{number // FILES_PER_FOLDER}" / f"{number}.flac"
            path.parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(path, audio, rate)
            number, seconds = number + 1, seconds + len(audio) / rate


if __name__ == "__main__":
    main()
