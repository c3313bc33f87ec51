"""One file on its way through a model: surveyed, cut into blocks, gathered, and written."""

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, replace
from typing import BinaryIO, TypeVar

import numpy as np

from ddsp_dereverb.batches.blocks import Joiner
from ddsp_dereverb.batches.changes import Change
from ddsp_dereverb.batches.gathered import GatheredMusic
from ddsp_dereverb.batches.meters import Meter
from ddsp_dereverb.batches.options import BatchOptions, Piece
from ddsp_dereverb.batches.plan import Job
from ddsp_dereverb.batches.remarks import Remarks
from ddsp_dereverb.batches.spool import Spool
from ddsp_dereverb.batches.survey import Survey
from ddsp_dereverb.dsp.blocks import BlockGrid
from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import atomic_file
from ddsp_dereverb.io.formats import LOSSY_SUBTYPES, check_writable
from ddsp_dereverb.io.metadata import Metadata, read_metadata
from ddsp_dereverb.io.reader import PIECE_SAMPLES, AudioReader, Rechunker, peak
from ddsp_dereverb.io.remux import remuxer
from ddsp_dereverb.io.writer import Write, encoder

_Item = TypeVar("_Item")


@dataclass
class Processed:
    """What a model made of one block, `(channel, time)`.

    `fit` is as in `Cleaned`. With `timelines`, `audio` is the `talk` of `Layers`.
    """

    audio: np.ndarray
    method: str | None = None
    warnings: Sequence[str] = field(default_factory=list)
    change: Change = field(default_factory=Change)
    fit: float = math.nan
    music: np.ndarray | None = None
    timelines: np.ndarray | None = None


class Take:
    """The model's output waits in a nameless file until all of it, and so the gain, is known.

    `channels` are those that the model gets. `before` and `after` are their meters, and `links`
    says which of them share a gain.
    """

    def __init__(
        self, job: Job, stop: threading.Event, options: BatchOptions | None = None
    ) -> None:
        """Read the input once, so that a flaw near its end shows before the model has run."""
        assert job.target is not None
        self.job, self._stop, self.options = job, stop, options or BatchOptions()
        with self.reader() as reader:
            survey = self._survey(reader)
            self._metadata = self._metadata_to_write(reader)
        self._origin = (reader.decoder and reader.decoder.origin) or 0.0
        self.target = replace(job.target, frames=survey.meter.frames)
        self._check_output(reader)
        self.is_lossy = job.remux.is_lossy if job.remux else self.target.format in LOSSY_SUBTYPES

        self.layout, self.channels = self._metadata.layout, survey.channels
        self._passed = [at for at in range(self.target.channels) if at not in self.channels]
        self.before, self.after = survey.meter.of(self.channels), Meter()
        self.links = survey.links(self.layout)

        self._remarks = Remarks(self.target.frames, self.target.rate)
        self._remarks.add([*reader.warnings, *survey.warnings(self.target, self.is_lossy)])
        self._remarks.add(self._left_behind())
        self.change, self.notes, self.pieces = Change(), list[Message](), list[Piece]()
        self.music: GatheredMusic | None = None
        self._methods: dict[str, None] = {}
        self._fits: list[tuple[float, int]] = []
        self._joiner: Joiner | None = None
        self._spool = Spool(job.outputs[0], len(self.channels))

    def _survey(self, reader: AudioReader) -> Survey:
        """The first pass, after which the reader knows its true length."""
        survey = Survey(reader.info, self.options)
        for piece in self._until_stopped(reader.pieces()):
            survey.add(piece)
        reader.info = replace(reader.info, frames=survey.meter.frames)
        return survey

    def _metadata_to_write(self, reader: AudioReader) -> Metadata:
        metadata = read_metadata(reader)
        if self.job.outputs[0].suffix.lower() == ".amb" != self.job.source.suffix.lower():
            metadata.layout = replace(metadata.layout, mask=0, ambisonic=True)
        return metadata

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

    def reader(self) -> AudioReader:
        return self.job.reader(self.options.track)

    def close(self) -> None:
        self._spool.close()
        if self.music:
            self.music.close()

    def warn(self, warning: str) -> None:
        self._remarks.add([warning])

    def add(self, grid: BlockGrid, index: int, block: Processed) -> None:
        """Take the next processed block."""
        self._joiner = self._joiner or Joiner(grid)
        self._keep(self._joiner.add(block.audio))
        if block.timelines is not None:
            form = self.job.outputs[0], len(self.channels), grid, self.target.rate
            self.music = self.music or GatheredMusic(*form)
            self.music.add(index, block.music, block.timelines)
        self._account_for(block, grid.kept(index))

    def _keep(self, samples: np.ndarray) -> None:
        if not np.isfinite(peak(samples)):
            cause = "processing gave samples that are not finite"
            problem = Message("not_finite", cause, "check its level, or try another method")
            raise FileError(self.job.source, problem)
        self.after.add(samples)
        self._spool.add(samples)

    def _account_for(self, block: Processed, span: range) -> None:
        self.change = self.change.plus(block.change, len(span) / self.target.rate)
        if block.method:
            self._methods.update(dict.fromkeys(block.method.split("+")))
        if not math.isnan(block.fit):
            self._fits.append((block.fit, len(span)))
        self._remarks.add_at(span, block.warnings)

    @property
    def method(self) -> str | None:
        return "+".join(sorted(self._methods, key=lambda name: name != "calibrated")) or None

    @property
    def fit(self) -> float | None:
        """The mean over the blocks that have one, by their length."""
        frames = sum(length for _, length in self._fits)
        return sum(fit * length for fit, length in self._fits) / frames if frames else None

    @property
    def warnings(self) -> list[Message]:
        """Those about a part of the file say which."""
        return self._remarks.listed()

    def original(self, channels: Sequence[int] | None = None) -> Iterator[np.ndarray]:
        """The input again, as float64 `(time, channel)` in the same pieces as `processed`."""
        with self.reader() as reader:
            stream = Rechunker(reader, channels)
            for frames in self.lengths():
                yield stream.fill(np.empty((frames, stream.channels)))

    def chosen(self) -> Iterator[np.ndarray]:
        """The input of the channels that are processed."""
        return self.original(self.channels)

    def processed(self) -> Iterator[np.ndarray]:
        return self._spool.pieces(self.lengths())

    def lengths(self) -> Iterator[int]:
        frames, step = self.target.frames, PIECE_SAMPLES // self.target.channels
        return self._until_stopped(min(step, frames - at) for at in range(0, frames, step))

    def _until_stopped(self, items: Iterable[_Item]) -> Iterator[_Item]:
        for item in items:
            if self._stop.is_set():
                raise CancelledError
            yield item

    def write(self, pieces: Iterable[Sequence[np.ndarray]], overwrite: bool) -> None:
        """Write one piece per output at a time. No output gets its name until all are complete.

        The channels that were not processed join the first output, and are silent in the others.
        """
        with ExitStack() as files, ExitStack() as encoders:
            encoders.callback(self.job.check_unchanged)
            writers: dict[int, Write] = {}
            for index, path in enumerate(self.job.outputs):
                if path in self.job.pending:
                    file = files.enter_context(atomic_file(path, overwrite))
                    encoders.callback(file.flush)
                    writers[index] = encoders.enter_context(self._encoder(file))
            for piece in self._with_passed(pieces) if self._passed else pieces:
                for index, write in writers.items():
                    write(piece[index])

    def _encoder(self, file: BinaryIO) -> AbstractContextManager[Write]:
        if self.job.remux:
            return remuxer(file, self.job.remux, self.target.rate, self._origin, self.warn)
        return encoder(file, self.target, self._metadata)

    def _with_passed(self, pieces: Iterable[Sequence[np.ndarray]]) -> Iterator[list[np.ndarray]]:
        for stems, whole in zip(pieces, self.original(), strict=True):
            outputs = [whole, *(np.zeros_like(whole) for _ in stems[1:])]
            for output, stem in zip(outputs, stems, strict=True):
                output[:, self.channels] = stem
            yield outputs
