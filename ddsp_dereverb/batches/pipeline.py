"""Runs jobs through a model, while some threads read ahead and others write behind."""

import math
import os
import threading
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from typing import TypeVar

import numpy as np
import torch

from ddsp_dereverb.batches.agreement import precision
from ddsp_dereverb.batches.devices import empty_cache
from ddsp_dereverb.batches.heap import trim_heap
from ddsp_dereverb.batches.job import Job
from ddsp_dereverb.batches.options import BatchOptions, FileResult
from ddsp_dereverb.batches.take import Take
from ddsp_dereverb.batches.tasks import FileTask
from ddsp_dereverb.batches.workers import BatchSize, Workers, can_mask
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dsp.blocks import BlockGrid
from ddsp_dereverb.dsp.lengths import Lengths
from ddsp_dereverb.dsp.parallel import MOST_WORKERS, use_one_core
from ddsp_dereverb.errors import FileError, InputError, Message, is_out_of_memory
from ddsp_dereverb.interrupts import uninterrupted

_UNFINISHED = Message("unfinished", "was not processed to its end", "run it again")
_OUT_OF_MEMORY = Message(
    "out_of_memory", "out of memory", "close other programs, or use `device='cpu'`"
)
_Value = TypeVar("_Value")


@dataclass(eq=False)
class _File:
    """The state of a job. Only its `writer`, which is one thread, sets `result`."""

    job: Job
    writer: ThreadPoolExecutor
    seconds: float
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
_Outcome = list[Cleaned] | Exception


class Pipeline:
    """One run. A file that fails, at any stage, costs no other file its turn.

    Each file is read by a generator of its own, so nothing that ends one can end the rest. The
    results are made from the list of jobs, so a file that no stage finished is a failure.
    """

    def __init__(
        self, task: FileTask, jobs: list[Job], device: torch.device, options: BatchOptions
    ) -> None:
        self._task, self._device, self._options = task, device, options
        cores = torch.get_num_threads() if device.type == "cpu" else os.cpu_count() or 1
        self._threads = min(cores, MOST_WORKERS)
        self._workers = Workers(task.model, device, options.workers)
        has_work = any(job.pending for job in jobs)  # without which the device is still untested
        self._size = BatchSize(task.model, device, options.batch_size if has_work else 1)
        self._readers, *self._writers = (
            ThreadPoolExecutor(count, initializer=use_one_core)
            for count in [self._threads] + [1] * self._threads
        )
        self._files = [
            _File(job, writer, job.target.seconds if job.target and job.pending else 0)
            for job, writer in zip(jobs, cycle(self._writers))
        ]
        self._done, self._total = 0.0, sum(file.seconds for file in self._files)
        self._can_mask, self._stop = can_mask(task.model), threading.Event()
        self._reading: deque[tuple[_Items, int, Future[list[_Item]]]] = deque()
        self._running: deque[tuple[list[_Block], Future[_Outcome]]] = deque()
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
        file.take = take = Take(job, self._stop)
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
        blocks = math.ceil(file.seconds / self._task.model.block) or 1
        size = self._size.of(channels, frames // blocks)
        return min(blocks, size), size

    def _result(self, file: _File) -> FileResult:
        """The end of a file, once all blocks have been handed over."""
        self._collect(leave=0)
        if file.result is None:
            unfinished = FileError(file.job.source, _UNFINISHED)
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

    def _start(self, batch: list[_Block]) -> Future[_Outcome]:
        audio, call = batch[0].audio, partial(self._call_model, batch)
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

    def _pass_on(self, batch: list[_Block], outcome: _Outcome, beside_others: bool) -> None:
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

    # The workers

    def _padded(self, batch: list[_Block]) -> tuple[torch.Tensor, Lengths]:
        """Few sizes spare an accelerator from planning anew for each call.

        A model that cannot mask gets that of the class, so that no block depends on another.
        """
        samples, (_, channels, size) = [x.audio.shape[-1] for x in batch], batch[0].shape
        if self._can_mask:
            step = 1 if self._device.type == "cpu" else math.ceil(size / 16)
            size = min(size, step * math.ceil(max(samples) / step))
        # From pinned memory, a copy is quicker and does not hold up the host.
        is_pinned = self._device.type == "cuda" and torch.cuda.is_initialized()
        audio = torch.zeros(len(batch), channels, size, pin_memory=is_pinned)
        for row, block, count in zip(audio.numpy(), batch, samples, strict=True):
            row[:, :count] = block.audio
        audio = audio.to(self._device, non_blocking=is_pinned)
        if min(samples) == size or not self._can_mask:
            return audio, None
        return audio, torch.tensor(samples).to(self._device)

    def _call_model(self, batch: list[_Block]) -> _Outcome:
        try:
            with torch.inference_mode(), precision(self._device, self._options.half):
                audio, lengths = self._padded(batch)
                return self._task.process(audio, batch[0].rate, lengths)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # they hold the model's tensors
            if is_out_of_memory(error):
                empty_cache(self._device)
            return error
        finally:
            trim_heap(*batch[0].audio.shape)

    # The calling thread again

    def _hand_over(self, file: _File, step: _Step, batch: int = 1) -> None:
        self._writing.append((file, file.writer.submit(self._take_step, file, step)))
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
        while not (self._options.cancel and self._options.cancel.is_set()):
            if wait([future], timeout=0.1).done:
                return future.result()
        raise CancelledError

    def _advance(self, file: _File, part: float) -> None:
        if part > file.done:
            self._done += (part - file.done) * file.seconds
            file.done = part
            self._show_progress()

    def _show_progress(self) -> None:
        if self._options.on_progress:
            self._options.on_progress(min(self._done, self._total), self._total)

    # The writers

    @torch.inference_mode()
    def _take_step(self, file: _File, step: _Step) -> FileResult | None:
        if file.result:
            return None
        try:
            file.result = step()
        except Exception as error:
            file.result = _failure(file.job, error)
        if file.result:
            file.job.label(file.result)
            file.abandoned = True
            if file.take:
                file.take.close()
                file.take = None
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
