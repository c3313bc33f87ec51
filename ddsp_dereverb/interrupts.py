"""Stopping on Ctrl-C, however often it is pressed.

A process aborts if it ends while a thread is inside torch. So the wait for threads is never broken
off by an exception: the library sees it through, and the command quits without any unwinding.
"""

import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

_scratch: set[Path] = set()


@contextmanager
def removed_on_quitting(path: Path) -> Iterator[None]:
    """For a file or folder that the block itself removes, unless it is never unwound."""
    _scratch.add(path)
    try:
        yield
    finally:
        _scratch.discard(path)


def _is_pythons(number: int) -> bool:
    """Whether we may handle a signal: the program has neither done so nor chosen to ignore it."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.getsignal(number) in (signal.default_int_handler, signal.SIG_DFL)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect after the block."""
    if not _is_pythons(signal.SIGINT):
        yield
        return
    pressed: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if pressed:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def stopping_on(number: int, error: BaseException) -> Iterator[None]:
    """For a command. The signal raises `error` the first time, and after that quits at once."""
    if not _is_pythons(number):
        yield
        return

    def unwind(*_: object) -> NoReturn:
        signal.signal(number, _quit)  # and stays so, since the end of the process is also a wait
        raise error

    previous = signal.signal(number, unwind)
    try:
        yield
    finally:
        if signal.getsignal(number) is unwind:
            signal.signal(number, previous)


def _quit(number: int, _: object) -> NoReturn:
    for path in list(_scratch):
        shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):
            path.unlink()
    os._exit(128 + number)
