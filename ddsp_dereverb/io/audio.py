"""Whole audio files as tensors."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.errors import FileError, InputError, Message, warn
from ddsp_dereverb.io import formats
from ddsp_dereverb.io.atomic import PathLike, atomic_file
from ddsp_dereverb.io.find import as_paths
from ddsp_dereverb.io.formats import AudioInfo, ChannelLayout, check_length, check_limits
from ddsp_dereverb.io.metadata import Metadata
from ddsp_dereverb.io.reader import PIECE_SAMPLES, AudioReader, peak
from ddsp_dereverb.io.writer import encoder

# Frames per byte beyond which a header is more likely wrong than the file nearly silent.
_BEST_COMPRESSION = 64
MOST_SAMPLES_HELD = 2**30


def audio_info(path: PathLike, *, track: int | None = None) -> AudioInfo:
    """What a file holds. Where the header only estimates the length, the file is decoded."""
    with AudioReader(path, track) as reader:
        return exact_info(reader)


def exact_info(reader: AudioReader) -> AudioInfo:
    """`reader.info` with the true length. Finding that can use the reader up."""
    info = reader.info
    plausible = 0 < info.frames < _BEST_COMPRESSION * reader.path.stat().st_size
    if plausible and info.format != "MP3" and not reader.decoder:
        return info
    return replace(info, frames=sum(map(len, reader.pieces())))


def check_size(reader: AudioReader) -> None:
    """Refuse a file that is too long to be held whole, without holding any of it."""
    most = MOST_SAMPLES_HELD // reader.info.channels
    # A length that is stated can be wrong, or be stretched by a jump of the clock.
    if not 0 < reader.info.frames <= most:
        for frames in accumulate(map(len, reader.pieces())):
            check_length(reader.path, frames, reader.info.rate, most / reader.info.rate)


def pass_on_warnings(reader: AudioReader) -> None:
    for warning in reader.warnings:
        warn(Message.of(warning).about(reader.path))


def read_audio(
    path: PathLike, *, max_seconds: float | None = None, track: int | None = None
) -> tuple[Tensor, int]:
    """The samples as float32 `(channel, time)`, and their rate. `track` counts from 1.

    Raises `FileError` for a file that is not audio, is empty, is outside the limits or is not
    finite, and as soon as it turns out longer than `max_seconds`.
    """
    pieces, frames = [], 0
    with AudioReader(path, track) as reader:
        for piece in reader.pieces():
            frames += len(piece)
            check_length(path, frames, reader.info.rate, max_seconds)
            pieces.append(piece.T.astype(np.float32, order="C"))
    pass_on_warnings(reader)
    return torch.from_numpy(np.concatenate(pieces, axis=1)), reader.info.rate


def write_audio(
    path: PathLike,
    audio: Tensor,
    rate: int,
    *,
    subtype: str | None = None,
    overwrite: bool = False,
    sources: PathLike | Iterable[PathLike] | None = None,
) -> None:
    """Write `(channel, time)` or `(time,)` atomically, in the format that the suffix names.

    The default subtype is float where the format has it. Audio that would clip in another
    subtype is turned down as a whole, with an `AudioWarning`. The file gets no permission that
    one of the files in `sources` lacks.
    """
    if audio.ndim not in (1, 2) or not audio.numel():
        cause = f"cannot hold the shape {tuple(audio.shape)}"
        raise FileError(path, "bad_shape", cause, "give (channel, time)")
    precision = torch.float64 if audio.dtype == torch.float64 else torch.float32
    samples = torch.atleast_2d(audio).detach().to("cpu", precision).numpy().T
    frames, channels = samples.shape
    check_limits(path, rate, channels)
    exact = AudioInfo(int(rate), channels, frames, "WAV", "FLOAT")
    suffix, largest = Path(path).suffix.lower(), peak(samples)
    try:
        info = formats.output_format(exact, suffix, subtype)
    except InputError as error:
        raise FileError(path, error.message) from error
    if not np.isfinite(largest):
        cause = "not written, as the audio is not finite"
        raise FileError(path, "not_finite", cause, "check what produced it")
    if largest > 1 and info.subtype not in formats.FLOAT_BITS:
        cause = f"lowered by {20 * np.log10(largest):.1f} dB so that it does not clip"
        warn(Message("lowered", cause).about(path))
        samples = samples / largest
    for said in formats.resampling(info.rate, info.stored_rate, suffix):
        warn(said.about(path))
    metadata = Metadata(layout=ChannelLayout(ambisonic=suffix == ".amb"))
    step = PIECE_SAMPLES // channels
    sources = None if sources is None else as_paths(sources)
    with (
        atomic_file(path, overwrite, sources=sources) as file,
        encoder(file, info, metadata) as write,
    ):
        for start in range(0, frames, step):
            write(samples[start : start + step])
