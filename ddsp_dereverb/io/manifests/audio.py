"""The audio of an entry: a stretch of some channels of one file, or of several side by side."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain

import av
import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.errors import FileError, InputError, Message, warn
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.audio import exact_info
from ddsp_dereverb.io.containers.tracks import frame_of, samples_of
from ddsp_dereverb.io.formats import AudioInfo, check_limits
from ddsp_dereverb.io.manifests.entry import ROUNDING, Entry, Source, said_of
from ddsp_dereverb.io.manifests.manifest import is_manifest
from ddsp_dereverb.io.measurements import IS_A_MANIFEST
from ddsp_dereverb.io.reader import AudioReader

# Kaldi lets a segment end this many seconds beyond its file.
_MOST_OVERSHOOT = 0.5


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
            self._rate, pairs = first.info.rate, zip(self._readers, entry.sources, strict=True)
            self._mixes = [_mix(reader, source, self._rate) for reader, source in pairs]
            rate, channels = entry.sources[0].rate or self._rate, sum(map(len, self._mixes))
            check_limits(self.path, rate, channels)
            self._start = _frames(entry.offset, self._rate)
            self._frames = _wanted_frames(entry, first.info)
            rest = max(first.info.frames - self._start, 0)
            frames = min(self._frames or rest, rest or self._frames or 0)
            frames = math.ceil(frames * rate / self._rate)
            self.info = replace(first.info, rate=rate, channels=channels, frames=frames)
            is_unmixed = np.array_equal(self._mixes[0], np.eye(channels))
            self.has_all_channels = channels == first.info.channels and is_unmixed
            self.is_whole = self.has_all_channels and self.info == first.info and not self._start
            self._resources = resources.pop_all()

    def pieces(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        if self.info.rate == self._rate:
            return self._stored(start, stop)
        step = self._rate / self.info.rate
        stored = self._stored(round(start * step), stop and round(stop * step))
        return _resampled(stored, self._rate, self.info)

    def _stored(self, start: int, stop: int | None) -> Iterator[np.ndarray]:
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
        held = [np.empty((0, len(mix))) for mix in self._mixes]
        while True:
            for at, mix in enumerate(self._mixes):
                if not len(held[at]) and (piece := next(streams[at], None)) is not None:
                    held[at] = piece @ mix.T
            if not (count := max(map(len, held))):
                return
            # As in lhotse, a channel that ends early goes on in silence.
            count = min(len(each) or count for each in held)
            held = [each if len(each) else np.zeros((count, each.shape[1])) for each in held]
            yield np.concatenate([each[:count] for each in held], axis=1)
            held = [each[count:] for each in held]

    def _check_end(self, found: int) -> None:
        rate, remedy = self._rate, "correct the times, or check that this is the right file"
        if not found:
            with AudioReader(self.path, self._track) as whole:
                end = exact_info(whole).seconds
            cause = f"ends at {end:.2f} s, before the start at {self._entry.offset:g} s"
            raise FileError(self.path, "beyond_the_file", cause, remedy)
        missing = ((self._frames or found) - found) / rate
        if missing > ROUNDING:
            end = (self._start + found) / rate
            cause = f"ends at {end:.2f} s, {missing:.2f} s before the manifest says"
            if missing > _MOST_OVERSHOOT:
                raise FileError(self.path, "beyond_the_file", cause, remedy)
            self.warnings.append(Message("beyond_the_file", cause))


def _frames(seconds: float, rate: int) -> int:
    """Halves go up, as in lhotse."""
    return math.floor(round(seconds * rate, 6) + 0.5)


def _wanted_frames(entry: Entry, file: AudioInfo) -> int | None:
    """None is up to the end."""
    duration = entry.duration
    if duration is None or (entry.is_rounded and abs(duration - file.seconds) <= ROUNDING):
        return None
    return max(_frames(duration, file.rate), 1)


def _mix(reader: AudioReader, source: Source, rate: int) -> np.ndarray:
    """`(wanted channel, stored channel)`"""
    channels, stored = source.channels or range(reader.info.channels), reader.info.channels
    if reader.info.rate != rate:
        cause = f"has {reader.info.rate} Hz, and the other channels have {rate} Hz"
        raise FileError(reader.path, "mixed_rates", cause, "resample it")
    if max(channels) >= stored or source.width not in (None, 1, len(channels)):
        needed = max(channels) + 1 if source.width in (None, 1) else source.width
        cause = f"has {stored} channel(s), and the manifest needs {needed}"
        raise FileError(reader.path, "bad_line", cause, "correct the manifest")
    mix = np.eye(stored)[list(channels)]
    return mix.mean(0, keepdims=True) if source.width == 1 else mix


def _resampled(pieces: Iterator[np.ndarray], rate: int, info: AudioInfo) -> Iterator[np.ndarray]:
    resampler, layout = av.AudioResampler("dbl", rate=info.rate), f"{info.channels} channels"
    for frame in chain((frame_of(piece, layout, rate) for piece in pieces), [None]):
        yield from map(samples_of, resampler.resample(frame))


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
        warn(said_of(entry, warning))
    return torch.from_numpy(np.concatenate(pieces, axis=1)), reader.info.rate
