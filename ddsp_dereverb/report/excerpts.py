"""Short stretches of files, to look at and listen to, however long the files are."""

import io
import math
from base64 import b64encode
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.batches.options import FileResult, Piece
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.io.formats import CONTAINERS
from ddsp_dereverb.io.manifests import Entry, open_audio
from ddsp_dereverb.io.manifests.entry import file_of
from ddsp_dereverb.metrics.intrusive import find_delay

SCANNED_SECONDS, HEARD_CHANNELS = 900, 8
# A channel with less than this share of the loudest one's energy has no microphone on it.
UNUSED = 1e-4
LONGEST_DELAY = 10  # seconds


class Passage(NamedTuple):
    """The same stretch of each version of a recording, in mono or stereo. `start` is in seconds."""

    clips: list[Tensor]
    rate: int
    start: float


def used_channels(audio: Tensor) -> list[int]:
    """Of `(channel, time)` audio, or all of them if it is silent."""
    energies = audio.detach().norm(dim=-1).double().square()
    return (~(energies < UNUSED * energies.max())).nonzero()[:, 0].tolist()


@lru_cache(maxsize=32)
def _levels(source: Path | Entry, track: int | None, *version: int) -> tuple[float, ...]:
    """Of each second. They are kept, as one file is asked for stretches of several lengths."""
    with open_audio(source, track) as reader:
        rate, rest, levels = reader.info.rate, np.empty(0), list[float]()
        for piece in reader.pieces():
            rest = np.concatenate([rest, np.abs(piece[:, :HEARD_CHANNELS]).sum(1)])
            whole = len(rest) // rate * rate
            levels += np.sqrt(rest[:whole].reshape(-1, rate).mean(1)).tolist()
            rest = rest[whole:]
            if len(levels) >= SCANNED_SECONDS:
                break
    return tuple(levels)


def busiest_start(
    source: Path | Entry, seconds: float, track: int | None = None, pieces: Iterable[Piece] = ()
) -> float:
    """Where, in the first quarter of an hour, a stretch of this length is most full of sound.

    That of `pieces`, such as music, counts only where there is no other.
    """
    status = file_of(source).stat()
    levels = np.array(_levels(source, track, status.st_ino, status.st_size, status.st_mtime_ns))
    for start, end, _ in pieces:
        levels[int(start) : math.ceil(end)] *= 0.01
    if len(levels) <= seconds:
        return 0.0
    return float(np.convolve(levels, np.ones(round(seconds)), "valid").argmax())


def read_stretch(
    source: Path | Entry, start: float, seconds: float, track: int | None = None
) -> tuple[Tensor, int]:
    with open_audio(source, track) as reader:
        rate = reader.info.rate
        samples = reader.stretch(round(start * rate), round(seconds * rate), HEARD_CHANNELS)
    return torch.from_numpy(samples.T.copy()), rate


def playable(clips: Sequence[Tensor], rate: int, start: float) -> Passage:
    """Of more than two channels, the first that is in use stands for all."""
    first, length = used_channels(clips[0])[0], min(clip.shape[-1] for clip in clips)
    chosen = (clip[min(first, len(clip) - 1), None] if len(clip) > 2 else clip for clip in clips)
    return Passage([clip[:, :length] for clip in chosen], rate, start)


def passage_of(
    result: FileResult, seconds: float, start: float | None = None, track: int | None = None
) -> Passage:
    """Of the input and each output, by default where there is most talk."""
    # A video keeps all its sound tracks, and an audio file holds only the one that was chosen.
    its_track = None if result.outputs[0].suffix.lower() in CONTAINERS else track
    if start is None:
        start = busiest_start(result.outputs[0], seconds, its_track, result.music + result.sounds)
    first, rate = read_stretch(result.entry or result.file, start, seconds, track)
    others = (read_stretch(output, start, seconds, its_track) for output in result.outputs)
    return playable([first, *(resample(*each, rate) for each in others)], rate, start)


def aligned_passage(sources: Sequence[Path | Entry], seconds: float) -> Passage:
    """Of files that may differ in their delay and length, where the first is most full of sound."""
    start = busiest_start(sources[0], seconds)
    first, rate = read_stretch(sources[0], start, seconds)
    clips, lead = [first], min(start, LONGEST_DELAY)
    for source in sources[1:]:
        around, own_rate = read_stretch(source, start - lead, lead + seconds + LONGEST_DELAY)
        around = resample(fit_length(around, max(around.shape[-1], own_rate)), own_rate, rate)
        wanted, found = (audio[used_channels(audio)[0]] for audio in (first, around))
        delay = int(find_delay(wanted, found, rate, lead + LONGEST_DELAY))
        clips.append(cut(around, torch.full((len(around),), delay), first.shape[-1]))
    return playable(clips, rate, start)


def encoded(clip: Tensor, rate: int, format: str, **settings: Any) -> bytes:
    soundfile.write(data := io.BytesIO(), clip.numpy().T, rate, format=format, **settings)
    return data.getvalue()


def data_url(media_type: str, data: bytes) -> str:
    """An address that holds its file, so that no excerpt or picture needs a place on the disk."""
    return f"data:{media_type};base64,{b64encode(data).decode()}"
