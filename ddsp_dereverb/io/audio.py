"""Whole audio files as tensors."""

from dataclasses import dataclass

import soundfile
import torch
from torch import Tensor

from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io.atomic import PathLike, atomic_path


class AudioWarning(UserWarning):
    """A file that could be used, but that its owner should know something about."""


@dataclass(frozen=True)
class AudioInfo:
    rate: int
    channels: int
    frames: int
    format: str
    subtype: str


def audio_info(path: PathLike) -> AudioInfo:
    try:
        info = soundfile.info(path)
    except soundfile.LibsndfileError as error:
        raise FileError(path, "is not a readable audio file; check the path") from error
    return AudioInfo(info.samplerate, info.channels, info.frames, info.format, info.subtype)


def read_audio(path: PathLike) -> tuple[Tensor, int]:
    """The samples as float32 `(channel, time)`, and their rate."""
    if not audio_info(path).frames:
        raise FileError(path, "holds no audio; export it again")
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    audio = torch.from_numpy(samples.T.copy())
    if not audio.isfinite().all():
        raise FileError(path, "has samples that are not finite; export it again")
    return audio, rate


def write_audio(
    path: PathLike, audio: Tensor, rate: int, *, subtype: str | None = None, overwrite: bool = False
) -> None:
    """Write `(channel, time)` or `(time,)` in the format that the suffix names."""
    with atomic_path(path, overwrite) as temporary:
        if subtype is None and temporary.suffix.lower() == ".wav":
            subtype = "FLOAT"
        soundfile.write(temporary, torch.atleast_2d(audio).detach().cpu().numpy().T, rate, subtype)
