"""The audio of an entry: a stretch of some channels of one file, or of several side by side."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.errors import AudioWarning, FileError, InputError, Message
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.audio import exact_info
from ddsp_dereverb.io.formats import check_limits
from ddsp_dereverb.io.manifests.entry import Entry, said_of
from ddsp_dereverb.io.manifests.manifest import is_manifest
from ddsp_dereverb.io.reader import AudioReader
from ddsp_dereverb.io.signatures import IS_A_MANIFEST

# Seconds. Manifests round their times, and Kaldi lets a segment end this far beyond its file.
_ROUNDING, _MOST_OVERSHOOT = 0.05, 0.5


class EntryReader(AudioReader):
    """Reads an entry as if it were a file."""

    def __init__(self, entry: Entry, track: int | None = None) -> None:
        if entry.error:
            raise entry.error
        self._entry, self._track = entry, track
        with ExitStack() as resources:
            self._readers = [resources.enter_context(AudioReader(f, track)) for f in entry.files]
            first = self._readers[0]
            self.path, self.decoder, self.warnings = first.path, first.decoder, first.warnings
            self._columns = [
                _columns(reader, source.channels, first.info.rate)
                for reader, source in zip(self._readers, entry.sources, strict=True)
            ]
            rate, channels = first.info.rate, sum(map(len, self._columns))
            check_limits(self.path, rate, channels)
            self._start, self._frames = _frames(entry.offset, rate), self._wanted(first)
            rest = max(first.info.frames - self._start, 0)
            frames = min(self._frames or rest, rest or self._frames or 0)
            self.info = replace(first.info, channels=channels, frames=frames)
            self.has_all_channels = self._columns == [list(range(first.info.channels))]
            self.is_whole = self.has_all_channels and frames == first.info.frames
            self._resources = resources.pop_all()

    def _wanted(self, reader: AudioReader) -> int | None:
        duration = self._entry.duration
        if duration is None:
            return None
        if self._entry.is_rounded and abs(duration - reader.info.seconds) <= _ROUNDING:
            return None
        return max(_frames(duration, reader.info.rate), 1)

    def pieces(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        ends = [self._start + end for end in (stop, self._frames) if end is not None]
        position = start
        for piece in self._side_by_side(self._start + start, min(ends, default=None)):
            position += len(piece)
            yield piece
        for reader in self._readers[1:]:
            self.warnings += [Message.of(each).about(reader.path) for each in reader.warnings]
        if not start and stop is None:
            self._check_end(position)

    def _side_by_side(self, start: int, stop: int | None) -> Iterator[np.ndarray]:
        streams = [reader.pieces(start, stop) for reader in self._readers]
        held = [np.empty((0, len(columns))) for columns in self._columns]
        while True:
            for at, columns in enumerate(self._columns):
                if not len(held[at]) and (piece := next(streams[at], None)) is not None:
                    held[at] = piece.take(columns, axis=1)
            if not (count := max(map(len, held))):
                return
            # As in lhotse, a channel that ends early goes on in silence.
            count = min(len(each) or count for each in held)
            held = [each if len(each) else np.zeros((count, each.shape[1])) for each in held]
            yield np.concatenate([each[:count] for each in held], axis=1)
            held = [each[count:] for each in held]

    def _check_end(self, found: int) -> None:
        rate, remedy = self.info.rate, "correct the times, or check that this is the right file"
        if not found:
            with AudioReader(self.path, self._track) as whole:
                end = exact_info(whole).seconds
            cause = f"ends at {end:.2f} s, before the start at {self._entry.offset:g} s"
            raise FileError(self.path, Message("beyond_the_file", cause, remedy))
        missing = ((self._frames or found) - found) / rate
        if missing > _ROUNDING:
            end = (self._start + found) / rate
            cause = f"ends at {end:.2f} s, {missing:.2f} s before the manifest says"
            if missing > _MOST_OVERSHOOT:
                raise FileError(self.path, Message("beyond_the_file", cause, remedy))
            self.warnings.append(Message("beyond_the_file", cause))


def _frames(seconds: float, rate: int) -> int:
    """Halves go up, as in lhotse."""
    return math.floor(round(seconds * rate, 6) + 0.5)


def _columns(reader: AudioReader, channels: tuple[int, ...] | None, rate: int) -> list[int]:
    if reader.info.rate != rate:
        cause = f"has {reader.info.rate} Hz, and the other channels have {rate} Hz"
        raise FileError(reader.path, Message("mixed_rates", cause, "resample it"))
    if channels and max(channels) >= reader.info.channels:
        cause = f"has {reader.info.channels} channel(s), and the manifest needs {max(channels) + 1}"
        raise FileError(reader.path, Message("bad_line", cause, "correct the manifest"))
    return list(channels or range(reader.info.channels))


def open_audio(source: PathLike | Entry, track: int | None = None) -> AudioReader:
    if isinstance(source, Entry):
        return EntryReader(source, track)
    try:
        return AudioReader(source, track)
    except FileError as error:
        if error.code == "not_audio" and is_manifest(source):
            raise FileError(source, IS_A_MANIFEST) from error
        raise


def read_entry(entry: Entry) -> tuple[Tensor, int]:
    """Like `read_audio`, for an entry of a manifest. A `FileError` starts with its line."""
    try:
        with EntryReader(entry) as reader:
            pieces = [piece.T.astype(np.float32, order="C") for piece in reader.pieces()]
    except InputError as error:
        raise entry.blamed(error) from None
    for warning in reader.warnings:
        warnings.warn(said_of(entry, warning), AudioWarning, stacklevel=2)
    return torch.from_numpy(np.concatenate(pieces, axis=1)), reader.info.rate
