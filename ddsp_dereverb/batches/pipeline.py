"""Runs jobs through a model, in order, while one thread reads ahead and another writes behind."""

import threading
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import torch

from ddsp_dereverb.batches.agreement import precision
from ddsp_dereverb.batches.devices import empty_cache
from ddsp_dereverb.batches.heap import trim_heap
from ddsp_dereverb.batches.options import BatchOptions, FileResult
from ddsp_dereverb.batches.plan import Job
from ddsp_dereverb.batches.take import Take
from ddsp_dereverb.batches.tasks import FileTask
from ddsp_dereverb.batches.workers import Workers, can_mask
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dsp.blocks import BlockGrid
from ddsp_dereverb.dsp.lengths import Lengths, stacked
from ddsp_dereverb.dsp.parallel import use_one_core
from ddsp_dereverb.errors import FileError, InputError, Message, is_out_of_memory
from ddsp_dereverb.interrupts import uninterrupted

# Blocks wait for others of their shape until there are this many batches' worth of them.
_WAITING_BATCHES = 4
_UNFINISHED = Message("unfinished", "was not processed to its end", "run it again")
_OUT_OF_MEMORY = Message(
    "out_of_memory", "out of memory", "close other programs, or use `device='cpu'`"
)
_Value = TypeVar("_Value")


@dataclass(eq=False)
class _File:
    """The state of a job. Only the writing thread sets `result`."""

    job: Job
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


# Work for the writing thread. It returns the file's result if that is the end of the file.
_Step = Callable[[], FileResult | None]
# What the reading thread finds: a block for the model, or a file that needs no model.
_Item = _Block | tuple[_File, _Step]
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
        self._files = [
            _File(job, job.target.seconds if job.target and job.pending else 0) for job in jobs
        ]
        self._done, self._total = 0.0, sum(file.seconds for file in self._files)
        self._batch_size, self._can_mask = options.batch_size, can_mask(task.model)
        self._unread = deque((file, self._read(file)) for file in self._files)
        self._waiting: dict[tuple[int, ...], list[_Block]] = {}
        self._writing: deque[tuple[_File, Future[FileResult | None]]] = deque()
        self._workers = Workers(task.model, device, options.workers)
        self._running: deque[tuple[list[_Block], Future[_Outcome]]] = deque()
        self._reader, self._writer = (ThreadPoolExecutor(1, initializer=use_one_core) for _ in "rw")
        self._stop = threading.Event()

    def run(self) -> list[FileResult]:
        """One result per job, in order."""
        try:
            self._show_progress()
            for item in self._ahead():
                if isinstance(item, _Block):
                    self._queue(item)
                else:
                    self._hand_over(*item)
            while self._waiting:
                self._run_waiting(next(iter(self._waiting)))
            self._settle(leave=0)
            return [self._result(file) for file in self._files]
        except CancelledError:
            self._report_finished()
            raise
        finally:
            self._close()

    @uninterrupted()
    def _close(self) -> None:
        self._stop.set()
        self._reader.shutdown(cancel_futures=True)
        self._writer.shutdown(cancel_futures=True)
        for _, items in self._unread:
            items.close()
        for file in self._files:
            if file.take:
                file.take.close()
        self._workers.close()

    # The reading thread

    def _next_item(self) -> _Item | None:
        # Errors are caught here and never in a generator: `_failure` clears the frames of an
        # error's traceback, and clearing a suspended generator's frame closes it.
        while self._unread:
            file, items = self._unread[0]
            try:
                if item := next(items, None):
                    return item
            except Exception as error:
                return file, partial(_failure, file.job, error)
            self._unread.popleft()
        return None

    def _read(self, file: _File) -> Generator[_Item, None, None]:
        job, model = file.job, self._task.model
        if job.error is not None:
            raise job.error
        assert job.target is not None
        if not job.pending:
            yield file, partial(FileResult, job.source, "skipped", job.outputs)
            return
        file.take = take = Take(job, self._stop, self._options)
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
        reading: deque[Future[_Item | None]] = deque()
        while True:
            while len(reading) <= self._batch_size:
                reading.append(self._reader.submit(self._next_item))
            if (item := self._awaited(reading.popleft())) is None:
                return
            yield item

    def _result(self, file: _File) -> FileResult:
        """The end of a file, once all blocks have been handed over."""
        self._collect(leave=0)
        if file.result is None:
            unfinished = FileError(file.job.source, _UNFINISHED)
            self._hand_over(file, partial(_failure, file.job, unfinished))
            self._collect(leave=0)
        assert file.result is not None
        return file.result

    def _queue(self, block: _Block) -> None:
        # All blocks of a file are of one class, so they stay in order.
        shape = (block.rate, len(block.audio), block.grid.padded)
        self._waiting.setdefault(shape, []).append(block)
        if len(self._waiting[shape]) >= self._batch_size:
            self._run_waiting(shape)
        elif sum(map(len, self._waiting.values())) >= _WAITING_BATCHES * self._batch_size:
            self._run_waiting(next(iter(self._waiting)))

    def _run_waiting(self, shape: tuple[int, ...]) -> None:
        for batch in self._batches(self._waiting.pop(shape)):
            self._running.append((batch, self._start(batch)))
            self._settle(leave=self._workers.ahead)

    def _batches(self, blocks: list[_Block]) -> Iterator[list[_Block]]:
        """Cut as they are asked for, since the one before may change the size or end a file."""
        while blocks := [block for block in blocks if not block.file.abandoned]:
            batch, blocks = blocks[: self._batch_size], blocks[self._batch_size :]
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
                self._hand_over(block.file, partial(self._gather, block, processed))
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
            self._batch_size = min(self._batch_size, len(batch) // 2)
            if take := file.take:
                take.warn(_coping(f"the batch size is now {self._batch_size}"))
            self._run_again(batch)
        else:
            for block in batch:  # to find the file that is to blame
                self._run_again([block])

    # The workers

    def _padded(self, batch: list[_Block]) -> tuple[torch.Tensor, Lengths]:
        """The size of the class spares an accelerator from planning anew for each call.

        A model that cannot mask gets it too, or its result would depend on the rest of the batch.
        """
        samples = [block.audio.shape[-1] for block in batch]
        is_tight = self._can_mask and self._device.type == "cpu"
        size = max(samples) if is_tight else batch[0].grid.padded
        audio = stacked([torch.from_numpy(block.audio) for block in batch], size).to(self._device)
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

    def _hand_over(self, file: _File, step: _Step) -> None:
        self._writing.append((file, self._writer.submit(self._take_step, file, step)))
        self._collect(leave=self._batch_size)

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
        self._stop.set()
        self._writer.shutdown(cancel_futures=True)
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

    # The writing thread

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


def _coping(change: str) -> Message:
    return Message("low_memory", "out of memory", change)


def _failure(job: Job, error: Exception) -> FileResult:
    traceback.clear_frames(error.__traceback__)  # or every failed file would keep its audio
    if is_out_of_memory(error):
        cause = error
        error = InputError(_OUT_OF_MEMORY)
        error.__cause__ = cause
    try:
        job.check_unchanged()
    except FileError as changed:  # which explains whatever went wrong in reading it
        error = changed
    return FileResult(job.source, "failed", error=error)
