"""A small corpus, and manifests of it."""

import gzip
import json

import numpy as np
import soundfile

RATE = 16000


def write_noise(path, seconds=2.0, channels=1, seed=0):
    """Returns what the file holds, as `(channel, time)`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    noise = np.random.default_rng(seed).uniform(-0.2, 0.2, (round(seconds * RATE), channels))
    soundfile.write(path, noise, RATE)
    return soundfile.read(path, dtype="float32", always_2d=True)[0].T


def write_lines(path, *lines):
    """Dictionaries become JSON."""
    text = "".join(f"{json.dumps(x, default=str) if isinstance(x, dict) else x}\n" for x in lines)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path
