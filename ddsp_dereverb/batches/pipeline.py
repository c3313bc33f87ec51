"""Runs jobs through a model, while some threads read ahead and others write behind."""

import math
import threading
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Executor, Future, wait
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from typing import TypeVar

import numpy as np
import torch

from ddsp_dereverb.batches.job import Job
from ddsp_dereverb.batches.options import BatchOptions, FileResult
from ddsp_dereverb.batches.take import Take
from ddsp_dereverb.batches.tasks import FileTask
from ddsp_dereverb.batches.workers import BatchSize, Call, Outcome, Workers, cores_for, pool_of
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dsp.blocks import BlockGrid
from ddsp_dereverb.errors import FileError, InputError, Message, is_out_of_memory
from ddsp_dereverb.interrupts import uninterrupted

UNFINISHED = Message("unfinished", "was not processed to its end", "run it again")
_OUT_OF_MEMORY = Message(
    "out_of_memory", "out of memory", "close other programs, or use `device='cpu'`"
)
_Value = TypeVar("_Value")


@dataclass(eq=False)
class _File:
    """The state of a job. Its steps are taken in order, and the last one sets `result`."""

    job: Job
    writer: Executor
    done: float = 0.0
    take: Take | None = None
    result: FileResult | None = None
    abandoned: bool = False


@dataclass
class _Block:
    file: _File
    rate: int
    grid: BlockGrid
    index: int
    audio: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        """Blocks that agree in this can share a call."""
        return self.rate, len(self.audio), self.grid.padded


# Work for a writer. It returns the file's result if that is the end of the file.
_Step = Callable[[], FileResult | None]
# What a reader finds: a block for the model, or a file that needs no model.
_Item = _Block | tuple[_File, _Step]
_Items = Generator[_Item, None, None]


class Pipeline:
    """One run. A file that fails, at any stage, costs no other file its turn.

    Each file is read by a generator of its own, so nothing that ends one can end the rest. The
    results are made from the list of jobs, so a file that no stage finished is a failure.
    """

    def __init__(
        self,
        task: FileTask,
        jobs: list[Job],
        device: torch.device,
        options: BatchOptions,
        call: Call,
        size: BatchSize,
    ) -> None:
        self._task, self._options, self._call, self._size = task, options, call, size
        self._threads, self._stop = cores_for(device), threading.Event()
        self._workers = Workers(task.model, device, options.workers)
        self._readers = pool_of(None if self._workers.has_one_core else self._threads)
        self._writers = [pool_of(1) for _ in range(self._threads)]
        self._files = list(map(_File, jobs, cycle(self._writers)))
        self._done, self._total = 0.0, sum(job.seconds for job in jobs)
        self._reading: deque[tuple[_Items, int, Future[list[_Item]]]] = deque()
        self._running: deque[tuple[list[_Block], Future[Outcome]]] = deque()
        self._writing: deque[tuple[_File, Future[FileResult | None]]] = deque()

    def run(self) -> list[FileResult]:
        """One result per job, in order."""
        try:
            self._show_progress()
            waiting: list[_Block] = []
            for item in self._ahead():
                if not isinstance(item, _Block):
                    self._hand_over(*item)
                    continue
                if waiting and waiting[0].shape != item.shape:
                    self._run(waiting)
                waiting.append(item)
                if len(waiting) >= self._size.of(*item.shape[1:]):
                    self._run(waiting)
            self._run(waiting)
            self._settle(leave=0)
            return [self._result(file) for file in self._files]
        except CancelledError:
            self._report_finished()
            raise
        finally:
            self._close()

    def _is_stopped(self) -> bool:
        return self._stop.is_set() or self._options.is_cancelled()

    def _stop_threads(self) -> None:
        self._stop.set()
        for pool in (*self._writers, self._readers):
            pool.shutdown(wait=False, cancel_futures=True)
        for pool in (*self._writers, self._readers):
            pool.shutdown()

    @uninterrupted()
    def _close(self) -> None:
        self._stop_threads()
        for items, _, _ in self._reading:
            items.close()
        for file in self._files:
            if file.take:
                file.take.close()
        self._workers.close()

    # The readers

    def _some(self, file: _File, items: _Items, count: int) -> list[_Item]:
        # Errors are caught here and never in a generator: `_failure` clears the frames of an
        # error's traceback, and clearing a suspended generator's frame closes it.
        try:
            return list(islice(items, count))
        except Exception as error:
            return [(file, partial(_failure, file.job, error))]

    def _read(self, file: _File) -> _Items:
        job, model = file.job, self._task.model
        if job.error is not None:
            raise job.error
        assert job.target is not None
        if not job.pending:
            yield file, partial(FileResult, job.source, "skipped", job.outputs)
            return
        file.take = take = Take(job, self._is_stopped)
        if take.channels:
            self._task.check(len(take.channels), take.target.rate)
        if take.target.seconds < model.shortest or not take.channels:
            yield file, partial(self._task.copy, take)
            return
        frames, rate = take.target.frames, take.target.rate
        grid = BlockGrid.of(frames, len(take.channels), rate, model.block, model.context)
        for index, audio in enumerate(take.blocks(grid)):
            if file.abandoned:
                break
            yield _Block(file, rate, grid, index, audio)

    # The calling thread

    def _ahead(self) -> Iterator[_Item]:
        """File by file, while a batch's worth and one more file for each thread is being read."""
        unread, reading = deque(self._files), self._reading
        if self._size.most > 1:  # clips of like length need little padding
            unread = deque(sorted(unread, key=_form, reverse=True))
        ahead = 0
        while unread or reading:
            while unread:
                share, size = self._share_of(unread[0])
                if ahead >= size + self._threads:
                    break
                items = self._read(file := unread.popleft())
                reading.append((items, share, self._readers.submit(self._some, file, items, share)))
                ahead += share
            items, share, future = reading[0]
            found = self._awaited(future)
            if found and isinstance(last := found[-1], _Block) and last.index < last.grid.count - 1:
                reading[0] = items, share, self._readers.submit(self._some, last.file, items, share)
            else:
                reading.popleft()[0].close()
                ahead -= share
            yield from found

    def _share_of(self, file: _File) -> tuple[int, int]:
        """How many of its blocks are read at a time, and about how many make a batch."""
        _, channels, frames = _form(file)
        blocks = math.ceil(file.job.seconds / self._task.model.block) or 1
        size = self._size.of(channels, frames // blocks)
        return min(blocks, size), size

    def _result(self, file: _File) -> FileResult:
        """The end of a file, once all blocks have been handed over."""
        self._collect(leave=0)
        if file.result is None:
            unfinished = FileError(file.job.source, UNFINISHED)
            self._hand_over(file, partial(_failure, file.job, unfinished))
            self._collect(leave=0)
        assert file.result is not None
        return file.result

    def _run(self, waiting: list[_Block]) -> None:
        for batch in self._batches(waiting):
            self._running.append((batch, self._start(batch)))
            self._settle(leave=self._workers.ahead)
        waiting.clear()

    def _batches(self, blocks: list[_Block]) -> Iterator[list[_Block]]:
        """Cut as they are asked for, since the one before may change the size or end a file."""
        while blocks := [block for block in blocks if not block.file.abandoned]:
            size = self._size.of(*blocks[0].shape[1:])
            batch, blocks = blocks[:size], blocks[size:]
            yield batch

    def _start(self, batch: list[_Block]) -> Future[Outcome]:
        audio, call = batch[0].audio, partial(self._call, [x.audio for x in batch], batch[0].shape)
        return self._workers.submit(call, len(batch) * audio.size, len(audio))

    def _settle(self, leave: int) -> None:
        """Pass on outcomes in the order of their start, until at most `leave` are outstanding."""
        while len(self._running) > leave or (self._running and self._running[0][1].done()):
            batch, future = self._running.popleft()
            self._pass_on(batch, self._awaited(future), self._workers.ahead > 1)

    def _run_again(self, blocks: list[_Block]) -> None:
        for batch in self._batches(blocks):
            beside_others = not self._workers.one_at_a_time
            self._pass_on(batch, self._awaited(self._start(batch)), beside_others)

    def _pass_on(self, batch: list[_Block], outcome: Outcome, beside_others: bool) -> None:
        file = batch[0].file
        if not isinstance(outcome, Exception):
            for block, processed in zip(batch, outcome, strict=True):
                self._hand_over(block.file, partial(self._gather, block, processed), len(batch))
                self._advance(block.file, block.grid.kept(block.index).stop / block.grid.frames)
        elif is_out_of_memory(outcome) and beside_others:
            if not self._workers.one_at_a_time and (take := file.take):
                take.warn(_coping("blocks now run one at a time"))
            self._workers.one_at_a_time = True
            self._run_again(batch)
        elif len(batch) == 1:
            file.abandoned = True
            self._hand_over(file, partial(_failure, file.job, outcome))
        elif is_out_of_memory(outcome):
            self._size.limit(len(batch) // 2, *batch[0].shape[1:])
            if take := file.take:
                take.warn(_coping(f"the batch size is now {len(batch) // 2}"))
            self._run_again(batch)
        else:
            for block in batch:  # to find the file that is to blame
                self._run_again([block])

    def _hand_over(self, file: _File, step: _Step, batch: int = 1) -> None:
        if not self._workers.has_one_core:
            self._writing.append((file, file.writer.submit(self._write, file, step)))
        elif self._is_last(file, step):
            self._writing.append((file, file.writer.submit(self._end, file)))
        self._collect(leave=batch + self._threads - 1)

    def _collect(self, leave: int) -> None:
        """Report what has been written, and wait until at most `leave` steps are outstanding."""
        while len(self._writing) > leave or (self._writing and self._writing[0][1].done()):
            result = self._awaited(self._writing[0][1])
            file, _ = self._writing.popleft()
            if result:
                self._advance(file, 1.0)
                if self._options.on_result:
                    self._options.on_result(result)

    @uninterrupted()
    def _report_finished(self) -> None:
        """On cancelling: the files that were written since the last report."""
        self._stop_threads()
        for _, future in self._writing:
            result = None if future.cancelled() else future.result()
            if result and not result.error and self._options.on_result:
                self._options.on_result(result)

    def _awaited(self, future: Future[_Value]) -> _Value:
        """Wakes now and then: an endless wait can miss Ctrl-C or SIGTERM until the work is done."""
        while not self._is_stopped():
            if future.done() or wait([future], timeout=0.1).done:
                return future.result()
        raise CancelledError

    def _advance(self, file: _File, part: float) -> None:
        if part > file.done:
            self._done += (part - file.done) * file.job.seconds
            file.done = part
            self._show_progress()

    def _show_progress(self) -> None:
        if self._options.on_progress:
            self._options.on_progress(min(self._done, self._total), self._total)

    # The writers

    def _write(self, file: _File, step: _Step) -> FileResult | None:
        return self._end(file) if self._is_last(file, step) else None

    @torch.inference_mode()
    def _is_last(self, file: _File, step: _Step) -> bool:
        """Takes the step, unless the file has ended before."""
        if file.result:
            return False
        try:
            file.result = step()
        except Exception as error:
            file.result = _failure(file.job, error)
        file.abandoned |= bool(file.result)
        return bool(file.result)

    def _end(self, file: _File) -> FileResult:
        assert file.result is not None
        if file.take:
            try:
                file.take.commit()
            except Exception as error:
                file.result = _failure(file.job, error)
            file.take.close()
            file.take = None
        file.job.label(file.result)
        return file.result

    def _gather(self, block: _Block, processed: Cleaned) -> FileResult | None:
        take = block.file.take
        assert take is not None
        take.add(block.grid, block.index, processed)
        if block.index < block.grid.count - 1:
            return None
        return self._task.finish(take)


def _form(file: _File) -> tuple[int, int, int]:
    target = file.job.target if file.job.pending else None
    return (target.rate, target.channels, target.frames) if target else (0, 0, 0)


def _coping(change: str) -> Message:
    return Message("low_memory", "out of memory", change)


def _failure(job: Job, error: Exception) -> FileResult:
    traceback.clear_frames(error.__traceback__)  # or every failed file would keep its audio
    if is_out_of_memory(error):
        cause, error = error, InputError(_OUT_OF_MEMORY)
        error.__cause__ = cause
    try:
        job.check_unchanged()
    except FileError as changed:  # which explains whatever went wrong in reading it
        error = changed
    return FileResult(job.source, "failed", error=error)
