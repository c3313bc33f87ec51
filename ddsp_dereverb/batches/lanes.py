"""Reading and writing many files in several processes, around the one that runs the model.

Most of the work on a clip holds Python's lock, so more threads only make it slower. Each lane is a
fork that takes its share of the jobs through a `Pipeline`, and sends its batches back here.
"""

import copyreg
import gc
import io
import multiprocessing
import pickle
import signal
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection, wait
from typing import Any

import torch

from ddsp_dereverb.batches.job import Job
from ddsp_dereverb.batches.options import BatchOptions, FileResult
from ddsp_dereverb.batches.pipeline import UNFINISHED, Pipeline
from ddsp_dereverb.batches.tasks import FileTask
from ddsp_dereverb.batches.workers import BatchSize, Call, cores_for, is_stateless, keeps_state
from ddsp_dereverb.dsp.devices import use_one_core
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.interrupts import uninterrupted

# Fewer would not pay for a fork.
LEAST_JOBS = 16


def lanes_for(
    task: FileTask, jobs: Sequence[Job], device: torch.device, options: BatchOptions
) -> int:
    """1 where the model itself keeps all cores busy, or where a fork would not be safe."""
    fills_the_cores = options.workers or (device.type == "cpu" and is_stateless(task.model))
    is_main = threading.current_thread() is threading.main_thread()
    can_fork = sys.platform == "linux" and is_main and not multiprocessing.current_process().daemon
    if fills_the_cores or keeps_state(task.model) or not can_fork:
        return 1
    return max(min(cores_for(device), sum(bool(job.pending) for job in jobs) // LEAST_JOBS), 1)


def _send(link: Connection, *message: Any) -> None:
    """As arrays, since torch would send the whole batch with each item of it."""
    pickler = pickle.Pickler(content := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
    as_array = {torch.Tensor: lambda x: (torch.from_numpy, (x.numpy(),))}
    pickler.dispatch_table = copyreg.dispatch_table | as_array
    pickler.dump(message)
    link.send_bytes(content.getbuffer())


def _portable(error: Exception) -> Exception:
    """A library's error may not survive the trip."""
    try:
        return pickle.loads(pickle.dumps(error))  # type: ignore[no-any-return]
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _name(result: FileResult | Job) -> tuple[object, ...]:
    file = result.source if isinstance(result, Job) else result.file
    return file, result.entry and result.entry.place


class Lanes:
    """As a `Pipeline`. A lane that dies costs only the files that it had not finished."""

    def __init__(
        self, task: FileTask, jobs: list[Job], options: BatchOptions, call: Call, size: BatchSize
    ) -> None:
        self._task, self._jobs, self._options = task, jobs, options
        self._call, self._size, self._is_cancelled = call, size, False
        self._lanes: dict[Connection, Any] = {}
        self._done: dict[Connection, float] = {}
        self._results: dict[tuple[object, ...], FileResult] = {}
        self._total = sum(job.seconds for job in jobs)

    def run(self, count: int, device: torch.device) -> list[FileResult]:
        context, threads = multiprocessing.get_context("fork"), torch.get_num_threads()
        try:
            if device.type != "cpu":  # idle threads would spin on the lanes' cores
                use_one_core()
            for lane in range(count):
                here, there = context.Pipe()
                share = self._jobs[lane::count]
                self._lanes[here] = context.Process(target=self._in_a_lane, args=(there, share))
                with there, uninterrupted():
                    self._lanes[here].start()
            self._serve()
        finally:
            torch.set_num_threads(threads)
            self._close()
        for job in self._jobs:
            if _name(job) not in self._results:
                lost = FileResult(job.source, "failed", error=FileError(job.source, UNFINISHED))
                job.label(lost)
                self._report(lost)
        return [self._results[_name(job)] for job in self._jobs]

    def _in_a_lane(self, link: Connection, jobs: list[Job]) -> None:
        def call(*batch: Any) -> Any:
            _send(link, "call", *batch)
            return link.recv()[0]

        def report(result: FileResult) -> None:
            _send(link, "result", replace(result, error=result.error and _portable(result.error)))

        cancel = threading.Event()
        signal.signal(signal.SIGTERM, lambda *_: cancel.set())
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        gc.freeze()  # a fork may not free what is on a GPU
        use_one_core()
        for other in self._lanes:  # or the end of the run's own process would go unnoticed
            other.close()
        options = replace(self._options, on_result=report, cancel=cancel)
        options = replace(options, on_progress=lambda done, _: _send(link, "progress", done))
        with suppress(CancelledError, EOFError, ConnectionError):
            Pipeline(self._task, jobs, torch.device("cpu"), options, call, self._size).run()

    def _serve(self) -> None:
        """Until all lanes have ended. After a cancel, they still report what they had finished."""
        running: list[Any] = list(self._lanes)
        while running:
            ready: list[Any] = wait(running, 0.1)
            for link in ready:
                self._heed_cancel()
                try:
                    kind, *content = link.recv()
                except (EOFError, OSError):
                    running.remove(link)
                else:
                    self._answer(link, kind, content)
            self._heed_cancel()
        if self._is_cancelled:
            raise CancelledError

    def _heed_cancel(self) -> None:
        if not self._is_cancelled and self._options.is_cancelled():
            self._is_cancelled = True
            for lane in self._lanes.values():
                lane.terminate()

    def _answer(self, link: Connection, kind: str, content: list[Any]) -> None:
        if kind == "call":
            found = CancelledError() if self._is_cancelled else self._call(*content)
            with suppress(ConnectionError):
                _send(link, _portable(found) if isinstance(found, Exception) else found)
        elif kind == "result" and not (self._is_cancelled and content[0].error):
            self._report(*content)
        elif kind == "progress" and self._options.on_progress:
            self._done[link] = content[0]
            self._options.on_progress(min(sum(self._done.values()), self._total), self._total)

    def _report(self, result: FileResult) -> None:
        self._results[_name(result)] = result
        if self._options.on_result:
            self._options.on_result(result)

    @uninterrupted()
    def _close(self) -> None:
        for link in self._lanes:
            link.close()
        for lane in filter(multiprocessing.Process.is_alive, self._lanes.values()):
            lane.terminate()
            lane.join()
