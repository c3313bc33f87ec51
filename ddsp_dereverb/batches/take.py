"""One file on its way through a model: surveyed, cut into blocks, gathered, and written."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import BinaryIO, TypeVar

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.batches.job import Job
from ddsp_dereverb.batches.notes import Remarks
from ddsp_dereverb.batches.survey import Survey
from ddsp_dereverb.dereverb.cleaned import Cleaned, Gatherer
from ddsp_dereverb.dereverb.mixdown import Mixdown, Piece
from ddsp_dereverb.dereverb.programme.plan import Wishes
from ddsp_dereverb.dsp.blocks import BlockGrid
from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import atomic_file, nearest_existing
from ddsp_dereverb.io.formats import LOSSY_SUBTYPES, check_writable
from ddsp_dereverb.io.metadata import read_metadata
from ddsp_dereverb.io.reader import PIECE_SAMPLES, AudioReader, rechunked
from ddsp_dereverb.io.remux import remuxer
from ddsp_dereverb.io.writer import Write, encoder

_BYTES_IN_MEMORY = 1 << 22
# An input of no more samples is decoded only once.
_HELD_SAMPLES = 1 << 21
_NOT_FINITE = Message(
    "not_finite",
    "processing gave samples that are not finite",
    "check its level, or try another method",
)
_Item = TypeVar("_Item")


class Spool:
    """Samples in a nameless file beside `output`. The system's own folder is often in memory."""

    def __init__(self, output: Path) -> None:
        self._output, folder = output, str(nearest_existing(output.parent))
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY, prefix=".", dir=folder)  # noqa: SIM115

    def add(self, samples: np.ndarray) -> None:
        """Float32 `(time, channel)`. Silence takes no room on most disks."""
        try:
            if samples.any():
                # For few channels, this is several times as fast as a transposed copy.
                self._file.write(np.stack(list(samples.T), 1).data)
            elif self._file.seek(samples.nbytes, os.SEEK_CUR) > _BYTES_IN_MEMORY:
                self._file.rollover()
            self._file.flush()
        except OSError as error:
            error.filename = str(self._output)
            raise

    def pieces(self, lengths: Iterable[int], channels: int) -> Iterator[Tensor]:
        """From the start, as float64 `(1, channel, time)`."""
        self._file.seek(0)
        for frames in lengths:
            size = 4 * frames * channels
            samples = np.frombuffer(self._file.read(size).ljust(size, b"\0"), np.float32)
            yield torch.from_numpy(samples.reshape(frames, -1).astype(np.float64)).T[None]

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, flushing fails once more
            self._file.close()


class Take:
    """The model's output waits in a nameless file until all of it, and so the gain, is known.

    `channels` are those that the model gets. `peak` is their largest sample, and `links` says
    which of them share a gain.
    """

    def __init__(self, job: Job, is_stopped: Callable[[], bool]) -> None:
        """Read the input once, so that a flaw near its end shows before the model has run."""
        assert job.target is not None
        self.job, self._is_stopped, self.options = job, is_stopped, job.order.options
        with job.reader() as reader:
            survey, self._held = self._survey(reader)
            self._metadata = read_metadata(reader, self.options.keep_location)
        if job.outputs[0].suffix.lower() == ".amb" != job.source.suffix.lower():
            self._metadata.layout = replace(self._metadata.layout, mask=0, ambisonic=True)
        self._record = job.record(is_stopped)
        self._origin = (reader.decoder and reader.decoder.origin) or 0.0
        self.target = replace(job.target, frames=survey.frames)
        self._check_output(reader)
        self.is_lossy = job.remux.is_lossy if job.remux else self.target.format in LOSSY_SUBTYPES

        self.layout, self.channels = self._metadata.layout, survey.channels
        self._passed = [at for at in range(self.target.channels) if at not in self.channels]
        self.peak = float(survey.peaks[self.channels].max(initial=0))
        self.links = survey.links(self.layout)

        self._remarks = Remarks(self.target.frames, self.target.rate)
        self._remarks.add([*reader.warnings, *survey.warnings(self.target, self.is_lossy)])
        self._remarks.add(self._left_behind())
        self._gatherer: Gatherer | None = None
        self._spools: list[Spool] = []  # of the audio, and then of any two layers of music
        self._unnamed = ExitStack()

    def _survey(self, reader: AudioReader) -> tuple[Survey, np.ndarray | None]:
        """With the samples of a short input. After it, the reader knows its true length."""
        survey, held = Survey(reader.info, self.options), list[np.ndarray]()
        for piece in self._until_stopped(reader.pieces()):
            survey.add(piece)
            is_short = survey.frames * reader.info.channels <= _HELD_SAMPLES
            held = [*held, piece] if is_short else []
        reader.info = replace(reader.info, frames=survey.frames)
        return survey, np.concatenate(held, dtype=np.float64) if held else None

    def _check_output(self, reader: AudioReader) -> None:
        check_writable(self.target)
        if self.job.remux and reader.decoder and reader.decoder.changes_programme:
            cause = "goes on as another programme, whose picture cannot be copied"
            problem = Message("changes_programme", cause, "write its sound alone")
            raise FileError(self.job.source, problem)

    def _left_behind(self) -> Sequence[str]:
        """Warnings of what the input has and the output cannot."""
        if self.job.remux:
            return self.job.remux.warnings
        return [*self._metadata.warnings, *self._metadata.losses(self.target.format, self.target)]

    def close(self) -> None:
        """Outputs that were not committed are thrown away."""
        with suppress(OSError):
            self._unnamed.__exit__(CancelledError, CancelledError(), None)
        for spool in self._spools:
            spool.close()

    def warn(self, warning: str) -> None:
        self._remarks.add([warning])

    def blocks(self, grid: BlockGrid) -> Iterator[np.ndarray]:
        """Of the channels that are processed, as float32 `(channel, time)`."""
        shared = np.empty((len(self.channels), 0), np.float32)
        fresh = (grid.length(index) - bool(index) * grid.overlap for index in range(grid.count))
        for piece in self._read(fresh, self.channels, np.float32):
            block = np.ascontiguousarray(np.concatenate([shared, piece.T], 1, dtype=np.float32))
            shared = block[:, grid.stride :].copy()
            yield block

    def add(self, grid: BlockGrid, index: int, block: Cleaned) -> None:
        """Take the next processed block."""
        self._gatherer = self._gatherer or Gatherer(grid, self.target.rate)
        layers = [layer[0].numpy().T for layer in self._gatherer.add(block)]
        if not np.isfinite(layers[0]).all():
            raise FileError(self.job.source, _NOT_FINITE)
        self._spools = self._spools or [Spool(self.job.outputs[0]) for _ in layers]
        for spool, layer in zip(self._spools, layers, strict=True):
            spool.add(layer)
        self._remarks.add_at(grid.kept(index), block.warnings[0])

    def decided(self, wishes: Wishes) -> tuple[Cleaned, Mixdown]:
        """Once all blocks are in."""
        assert self._gatherer is not None
        links = torch.from_numpy(self.links)
        whole = self._gatherer.whole(links)
        return whole, Mixdown(whole, wishes, links, self.target.rate)

    def pieces(self, mixdown: Mixdown) -> Iterator[Piece]:
        """What it does not need is not fetched. Decoding the input again is the dearest part."""
        originals = self.chosen() if mixdown.needs_original else repeat(None)
        spools = self._spools[: None if mixdown.plan.keeps_any else 1]
        layers = [spool.pieces(self.lengths(), len(self.channels)) for spool in spools]
        for samples, talk, *music in zip(originals, *layers, strict=False):
            original = talk if samples is None else torch.from_numpy(samples.T)[None]
            yield original, talk, torch.stack(music, 1) if music else None

    @property
    def warnings(self) -> list[Message]:
        """Those about a part of the file say which."""
        return self._remarks.listed()

    def _read(
        self, lengths: Iterable[int], channels: list[int], dtype: type = np.float64
    ) -> Iterator[np.ndarray]:
        """The input again, in `(time, channel)` pieces that must not be changed."""
        if (rest := self._held) is not None:
            rest = rest if len(channels) == rest.shape[1] else rest.take(channels, 1)
            for frames in lengths:
                yield rest[:frames]
                rest = rest[frames:]
            return
        with self.job.reader() as reader:
            yield from rechunked(reader, lengths, channels, dtype)

    def chosen(self) -> Iterator[np.ndarray]:
        """The input of the channels that are processed, as float64 in pieces of `lengths`."""
        return self._read(self.lengths(), self.channels)

    def lengths(self) -> Iterator[int]:
        frames, step = self.target.frames, PIECE_SAMPLES // self.target.channels
        return self._until_stopped(min(step, frames - at) for at in range(0, frames, step))

    def _until_stopped(self, items: Iterable[_Item]) -> Iterator[_Item]:
        for item in items:
            if self._is_stopped():
                raise CancelledError
            yield item

    def write(self, pieces: Iterable[Sequence[np.ndarray]]) -> None:
        """Write one piece per output at a time. No output gets its name until `commit`.

        The channels that were not processed join the first output, and are silent in the others.
        """
        self.job.make_folders()
        overwrite, sources = self.options.overwrite or self.job.replaces, self.job.sources
        with ExitStack() as files, ExitStack() as encoders:
            encoders.callback(self.job.check_unchanged)
            writers: dict[int, Write] = {}
            for index, path in enumerate(self.job.outputs):
                if path in self.job.pending:
                    file = files.enter_context(atomic_file(path, overwrite, sources=sources))
                    encoders.callback(file.flush)
                    writers[index] = encoders.enter_context(self._encoder(file))
            for piece in self._with_passed(pieces) if self._passed else pieces:
                for index, write in writers.items():
                    write(piece[index])
            encoders.close()
            self._unnamed = files.pop_all()

    def commit(self) -> None:
        """This mostly waits for the disk."""
        self._unnamed.close()

    def _encoder(self, file: BinaryIO) -> AbstractContextManager[Write]:
        if self.job.remux:
            return remuxer(
                file, self.job.remux, self.target.rate, self._origin, self.warn, self._record
            )
        return encoder(file, self.target, self._metadata, self._record)

    def _with_passed(self, pieces: Iterable[Sequence[np.ndarray]]) -> Iterator[list[np.ndarray]]:
        originals = self._read(self.lengths(), list(range(self.target.channels)))
        for stems, whole in zip(pieces, originals, strict=True):
            outputs = [whole.copy(), *(np.zeros_like(whole) for _ in stems[1:])]
            for output, stem in zip(outputs, stems, strict=True):
                output[:, self.channels] = stem
            yield outputs
