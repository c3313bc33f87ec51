"""Short stretches of files, to look at and listen to, however long the files are."""

import io
import math
from base64 import b64encode
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from torch import Tensor

from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.batches.levels import LoudnessMeter
from ddsp_dereverb.batches.options import FileResult, Piece
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.io.audio import audio_info
from ddsp_dereverb.io.formats import CONTAINERS
from ddsp_dereverb.io.manifests import Entry, open_audio
from ddsp_dereverb.io.manifests.entry import file_of
from ddsp_dereverb.io.reader import AudioReader
from ddsp_dereverb.metrics.intrusive import find_delay
from ddsp_dereverb.metrics.scorecard import loudest_stretch

EXCERPT, PASSAGE = 12, 15  # seconds, in a report and in the app
SEARCHED = 120  # seconds from the start in which the excerpt is chosen
SCANNED = 900  # the same for `busiest_start`, which keeps no samples


def read_stretch_of(
    path: Path | Entry, start: float, seconds: float, track: int | None = None
) -> tuple[Tensor, int]:
    """Mono and stereo as they are; of more channels, the first."""
    with open_audio(path, track) as reader:
        rate, kept = reader.info.rate, 2 if reader.info.channels == 2 else 1
        if not start:
            return torch.from_numpy(reader.opening(round(seconds * rate), kept)), rate
        samples = reader.stretch(round(start * rate), round(seconds * rate))
        return torch.from_numpy(samples[:, :kept].T.copy()), rate


@lru_cache(maxsize=32)
def _levels(path: Path, track: int | None, *version: int) -> tuple[float, ...]:
    """Of each second. They are kept, as one file is asked for stretches of several lengths."""
    with AudioReader(path, track) as reader:
        rate, rest, levels = reader.info.rate, np.empty(0), list[float]()
        for piece in reader.pieces():
            rest = np.concatenate([rest, np.abs(piece[:, :2]).sum(1)])
            whole = len(rest) // rate * rate
            levels += np.sqrt(rest[:whole].reshape(-1, rate).mean(1)).tolist()
            rest = rest[whole:]
            if len(levels) >= SCANNED:
                break
    return tuple(levels)


def busiest_start(
    path: Path, seconds: float, track: int | None = None, pieces: Iterable[Piece] = ()
) -> float:
    """Where, in the first quarter of an hour, a stretch of this length is most full of sound.

    That of `pieces`, such as music, counts only where there is no other.
    """
    status = path.stat()
    levels = np.array(_levels(path, track, status.st_ino, status.st_size, status.st_mtime_ns))
    for start, end, _ in pieces:
        levels[int(start) : math.ceil(end)] *= 0.01
    if len(levels) <= seconds:
        return 0.0
    return float(np.convolve(levels, np.ones(round(seconds)), "valid").argmax())


def track_of(output: Path | Entry, track: int | None) -> int | None:
    """A video keeps all its sound tracks, and an audio file holds only the one that was chosen."""
    return None if file_of(output).suffix.lower() in CONTAINERS else track


def read_excerpts(
    paths: Mapping[str, Path | Entry],
    align: bool = False,
    track: int | None = None,
    near: float | None = None,
) -> tuple[dict[str, Tensor], int, str]:
    """The loudest stretch of the first file and that of the others, their rate, and a caption.

    All have one gain, so that they compare fairly. `track` is the sound track of the first file,
    and of the others where they are copies of it. With `near`, the stretch starts within a second
    after that, and no more is read.
    """
    offset, searched = (0.0, SEARCHED) if near is None else (near, EXCERPT + 1)
    openings = {
        label: read_stretch_of(path, offset, searched, track_of(path, track) if index else track)
        for index, (label, path) in enumerate(paths.items())
    }
    first, rate = next(iter(openings.values()))
    start, stop, _ = loudest_stretch(first[0], rate, EXCERPT).indices(first.shape[-1])
    clips = {}
    for label, (audio, own_rate) in openings.items():
        audio = resample(audio, own_rate, rate)
        delay = int(find_delay(first[0], audio[0], rate)) if align else 0
        clips[label] = cut(audio, torch.full((len(audio),), start + delay), stop - start)
    peak = max(float(clip.abs().max()) for clip in clips.values()) or 1.0
    caption = f"An excerpt of {(stop - start) / rate:.0f} s, from {offset + start / rate:.1f} s."
    is_part = offset > 0 or stop - start < first.shape[-1]
    return {label: clip * (0.8 / peak) for label, clip in clips.items()}, rate, caption * is_part


@lru_cache
def seconds_in(output: Path) -> float:
    """Kept, since a video has to be decoded to tell. An output never changes."""
    return audio_info(output).seconds


def equally_loud(clips: list[Tensor], rate: int) -> list[Tensor]:
    """With the loudness of the first, since the louder of two versions always seems the better."""
    levels = []
    for clip in clips:
        meter, peak = LoudnessMeter(rate, range(len(clip))), float(clip.abs().max()) or 1.0
        meter.add(clip.T.double().numpy() / peak)
        levels.append(meter.lufs + 20 * math.log10(peak))
    # A stretch that held only noise has rightly become quiet, and is not brought back up.
    gains = (0.0 if math.isnan(db := levels[0] - level) else min(db, 10) for level in levels)
    return [clip * 10 ** (db / 20) for clip, db in zip(clips, gains, strict=True)]


def passage(file: FileResult, start: float | None) -> tuple[list[Tensor], int, float]:
    """The input and each output from `start` on, their rate, and that start, chosen if None."""
    if start is None:
        start = busiest_start(file.outputs[0], PASSAGE, None, file.music + file.sounds)
    start = max(min(start, seconds_in(file.outputs[0]) - PASSAGE), 0)
    read = [read_stretch_of(path, start, PASSAGE) for path in (file.file, *file.outputs)]
    first, rate = read[0]
    clips = [fit_length(resample(*each, rate), first.shape[-1]) for each in read]
    return clips, rate, start


def encoded(clip: Tensor, rate: int, format: str, **settings: Any) -> bytes:
    soundfile.write(data := io.BytesIO(), clip.numpy().T, rate, format=format, **settings)
    return data.getvalue()


def data_url(media_type: str, data: bytes) -> str:
    """An address that holds its file, so that no excerpt or picture needs a place on the disk."""
    return f"data:{media_type};base64,{b64encode(data).decode()}"
