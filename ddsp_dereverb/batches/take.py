"""One file on its way through a model: surveyed, cut into blocks, gathered, and written."""

import re
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import BinaryIO, TypeVar

import numpy as np

from ddsp_dereverb.batches.blocks import BlockGrid, Joiner
from ddsp_dereverb.batches.changes import Change
from ddsp_dereverb.batches.meters import Meter
from ddsp_dereverb.batches.options import BatchOptions
from ddsp_dereverb.batches.plan import Job
from ddsp_dereverb.batches.survey import Survey
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io.atomic import atomic_file, nearest_existing
from ddsp_dereverb.io.formats import LOSSY_SUBTYPES, check_writable
from ddsp_dereverb.io.metadata import read_metadata
from ddsp_dereverb.io.reader import PIECE_SAMPLES, AudioReader, Rechunker, peak
from ddsp_dereverb.io.remux import remuxer
from ddsp_dereverb.io.writer import Write, encoder

_SPOOL_IN_MEMORY = 1 << 22
_Item = TypeVar("_Item")


def clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(round(seconds), 60))


@dataclass
class Processed:
    """What a model made of one block, `(channel, time)`."""

    audio: np.ndarray
    method: str | None = None
    warnings: Sequence[str] = field(default_factory=list)
    change: Change = field(default_factory=Change)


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
            survey = Survey(reader.info, self.options)
            for piece in self._until_stopped(reader.pieces()):
                survey.add(piece)
            reader.info = replace(reader.info, frames=survey.meter.frames)
            self._metadata = read_metadata(reader)
        self._origin = (reader.decoder and reader.decoder.origin) or 0.0
        self.target = replace(job.target, frames=survey.meter.frames)
        check_writable(self.target)
        if job.outputs[0].suffix.lower() == ".amb" != job.source.suffix.lower():
            self._metadata.layout = replace(self._metadata.layout, mask=0, ambisonic=True)
        self.layout, self.channels = self._metadata.layout, survey.channels
        self.before, self.after = survey.meter.of(self.channels), Meter()
        self.links = survey.links(self.layout)
        self.is_lossy = job.remux.is_lossy if job.remux else self.target.format in LOSSY_SUBTYPES
        self._passed = [at for at in range(self.target.channels) if at not in self.channels]
        self._warnings = reader.warnings + survey.warnings(self.target, self.is_lossy)
        if not job.remux:
            self._warnings += self._metadata.warnings + self._metadata.losses(self.target.format)
        elif reader.decoder and reader.decoder.changes_programme:
            problem = "goes on as another programme, whose picture cannot be copied"
            raise FileError(job.source, f"{problem}; write its sound alone")
        else:
            self._warnings += job.remux.warnings
        self.change, self.notes = Change(), list[str]()
        self._methods: dict[str, None] = {}
        self._remarks: dict[str, tuple[str, list[range]]] = {}
        self._joiner: Joiner | None = None
        # Beside the output, since the system's temporary folder is often held in memory.
        folder = str(nearest_existing(job.outputs[0].parent))
        self._spool = tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY, prefix=".", dir=folder)  # noqa: SIM115

    def reader(self) -> AudioReader:
        return AudioReader(self.job.source, self.options.track)

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, flushing fails once more
            self._spool.close()

    def warn(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.append(warning)

    def add(self, grid: BlockGrid, index: int, block: Processed) -> None:
        """Take the next processed block."""
        self._joiner = self._joiner or Joiner(grid)
        final = self._joiner.add(block.audio)
        if not np.isfinite(peak(final)):
            problem = "processing gave samples that are not finite"
            raise FileError(self.job.source, f"{problem}; check its level, or try another method")
        self.after.add(final)
        try:
            self._spool.write(final.data)
            self._spool.flush()
        except OSError as error:
            error.filename = str(self.job.outputs[0])
            raise
        self.change = self.change.plus(block.change, len(grid.kept(index)) / self.target.rate)
        if block.method:
            self._methods.update(dict.fromkeys(block.method.split("+")))
        for warning in block.warnings:
            # Blocks repeat a warning, perhaps with other figures in it.
            _, spans = self._remarks.setdefault(re.sub(r"[-\d.]+", "", warning), (warning, []))
            span = grid.kept(index)
            if spans and spans[-1].stop >= span.start:
                span = range(spans.pop().start, span.stop)
            spans.append(span)

    @property
    def method(self) -> str | None:
        return "+".join(sorted(self._methods, key=lambda name: name != "calibrated")) or None

    @property
    def warnings(self) -> list[str]:
        """Those about a part of the file say which."""
        remarks = []
        for warning, spans in self._remarks.values():
            places = [f"{self._clock(span.start)} to {self._clock(span.stop)}" for span in spans]
            if len(places) > 4:
                places[3:] = [f"and {len(places) - 3} more"]
            everywhere = len(spans[0]) == self.target.frames
            remarks.append(warning if everywhere else f"{warning} ({', '.join(places)})")
        return self._warnings + remarks

    def _clock(self, frame: int) -> str:
        return clock(frame / self.target.rate)

    def original(self, channels: Sequence[int] | None = None) -> Iterator[np.ndarray]:
        """The input again, as float64 `(time, channel)` in the same pieces as `processed`."""
        with self.reader() as reader:
            stream = Rechunker(reader, channels)
            for frames in self._lengths():
                yield stream.fill(np.empty((frames, stream.channels)))

    def chosen(self) -> Iterator[np.ndarray]:
        """The input of the channels that are processed."""
        return self.original(self.channels)

    def processed(self) -> Iterator[np.ndarray]:
        self._spool.seek(0)
        for frames in self._lengths():
            content = self._spool.read(4 * frames * len(self.channels))
            yield np.frombuffer(content, np.float32).reshape(frames, -1).astype(np.float64)

    def _lengths(self) -> Iterator[int]:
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
