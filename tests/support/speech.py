"""Spoken words, and recognisers to read them. A test is skipped where either cannot be had."""

import functools
import shutil
import subprocess

import numpy as np
import pytest
import torch

RATE = 16_000
WHISPER, CTC = "openai/whisper-tiny", "facebook/wav2vec2-base-960h"


@functools.cache
def spoken(text, voice="rms"):
    """`(1, time)`, by the synthesiser in FFmpeg."""
    if not shutil.which("ffmpeg"):
        pytest.skip("needs ffmpeg")
    source = ["-f", "lavfi", "-i", f"flite=text='{text}':voice={voice}"]
    made = subprocess.run(
        ["ffmpeg", *source, "-ar", str(RATE), "-f", "f32le", "-"], capture_output=True
    )
    if made.returncode:
        pytest.skip("needs an ffmpeg with flite")
    return 0.5 * torch.from_numpy(np.frombuffer(made.stdout, np.float32).copy())[None]


def fetched(name):
    """Only the download may skip a test, and never a fault in our loading."""
    for module in ("transformers", "rapidfuzz"):
        pytest.importorskip(module)
    hub = pytest.importorskip("huggingface_hub")
    try:
        hub.hf_hub_download(name, "model.safetensors")
    except Exception as error:
        pytest.skip(f"{name} cannot be fetched: {type(error).__name__}")
    return name
