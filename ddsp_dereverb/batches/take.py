"""One file on its way through a model: surveyed, cut into blocks, gathered, and written."""

import re
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ddsp_dereverb.batches.blocks import BlockGrid, Joiner
from ddsp_dereverb.batches.plan import Job
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io.atomic import atomic_file, nearest_existing
from ddsp_dereverb.io.formats import check_writable
from ddsp_dereverb.io.metadata import read_metadata
from ddsp_dereverb.io.reader import PIECE_SAMPLES, AudioReader, Rechunker, peak
from ddsp_dereverb.io.writer import encoder

_SPOOL_IN_MEMORY = 1 << 22
_Item = TypeVar("_Item")


@dataclass
class Processed:
    """What a model made of one block, `(channel, time)`."""

    audio: np.ndarray
    method: str | None = None
    warnings: Sequence[str] = field(default_factory=list)


class Meter:
    """The peak of a signal that comes in pieces, and its energy without each channel's DC."""

    def __init__(self) -> None:
        self.frames, self.peak, self.energy = 0, 0.0, 0.0
        self._mean = np.zeros(1)

    def add(self, piece: np.ndarray) -> None:
        # Chan's update stays exact where the offset is far larger than the signal.
        centred = piece.T.astype(np.float64, order="C")
        mean = centred.mean(1)
        centred -= mean[:, None]
        step, share = mean - self._mean, len(piece) / (self.frames + len(piece))
        self.energy += np.einsum("ct,ct->", centred, centred) + step @ step * self.frames * share
        self._mean = self._mean + share * step
        self.frames += len(piece)
        self.peak = max(self.peak, peak(piece))


class Take:
    """The model's output waits in a nameless file until all of it, and so the gain, is known."""

    def __init__(self, job: Job, stop: threading.Event) -> None:
        """Read the input once, so that a flaw near its end shows before the model has run."""
        assert job.target is not None
        self.job, self._stop = job, stop
        self.before, self.after = Meter(), Meter()
        with AudioReader(job.source) as reader:
            self._metadata = read_metadata(reader)
            for piece in self._until_stopped(reader.pieces()):
                self.before.add(piece)
        self.target = replace(job.target, frames=self.before.frames)
        check_writable(self.target)
        if job.outputs[0].suffix.lower() == ".amb" != job.source.suffix.lower():
            self._metadata.layout = replace(self._metadata.layout, mask=0, ambisonic=True)
        self._warnings = reader.warnings + self._metadata.warnings
        self._warnings += self._metadata.losses(self.target.format)
        self._methods: dict[str, None] = {}
        self._remarks: dict[str, tuple[str, list[range]]] = {}
        self._joiner: Joiner | None = None
        # Beside the output, since the system's temporary folder is often held in memory.
        folder = str(nearest_existing(job.outputs[0].parent))
        self._spool = tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY, prefix=".", dir=folder)  # noqa: SIM115

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, flushing fails once more
            self._spool.close()

    def warn(self, warning: str) -> None:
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
        return "+".join(self._methods) or None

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
        return "{}:{:02}".format(*divmod(round(frame / self.target.rate), 60))

    def original(self) -> Iterator[np.ndarray]:
        """The input again, as float64 `(time, channel)` in the same pieces as `processed`."""
        with AudioReader(self.job.source) as reader:
            stream = Rechunker(reader)
            for shape in self._shapes():
                yield stream.fill(np.empty(shape))

    def processed(self) -> Iterator[np.ndarray]:
        self._spool.seek(0)
        for shape in self._shapes():
            content = self._spool.read(4 * shape[0] * shape[1])
            yield np.frombuffer(content, np.float32).reshape(shape).astype(np.float64)

    def _shapes(self) -> Iterator[tuple[int, int]]:
        frames, channels = self.target.frames, self.target.channels
        step = PIECE_SAMPLES // channels
        return self._until_stopped(
            (min(step, frames - at), channels) for at in range(0, frames, step)
        )

    def _until_stopped(self, items: Iterable[_Item]) -> Iterator[_Item]:
        for item in items:
            if self._stop.is_set():
                raise CancelledError
            yield item

    def write(self, pieces: Iterable[Sequence[np.ndarray]], overwrite: bool) -> None:
        """Write one piece per output at a time. No output gets its name until all are complete."""
        with ExitStack() as files, ExitStack() as encoders:
            writers: dict[int, Callable[[np.ndarray], None]] = {}
            for index, path in enumerate(self.job.outputs):
                if path in self.job.pending:
                    file = files.enter_context(atomic_file(path, overwrite))
                    encoders.callback(file.flush)
                    writers[index] = encoders.enter_context(
                        encoder(file, self.target, self._metadata)
                    )
            for piece in pieces:
                for index, write in writers.items():
                    write(piece[index])
