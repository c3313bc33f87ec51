import os
import platform
import subprocess
import sys

import pytest

from ddsp_dereverb.batches import heap

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")

# Prints whether the heap is shared, and whether a thread's blocks of three sizes stay in it.
PROGRAM = """
import threading, numpy
from ddsp_dereverb.batches import heap
heap.share_heap()
def is_kept(size):
    at = numpy.empty(size, "u1").ctypes.data
    spans = [line.split()[0].split("-") for line in open("/proc/self/maps") if "[heap]" in line]
    return any(int(start, 16) <= at + size // 2 < int(stop, 16) for start, stop in spans)
def allocate():
    print(heap.is_shared(), *(is_kept(int(x * heap.LARGEST_KEPT)) for x in (0.25, 0.75, 2)))
threading.Thread(target=allocate).start()
"""


@pytest.mark.parametrize(("own", "shared"), [({}, True), ({"MALLOC_ARENA_MAX": "4"}, False)])
def test_threads_keep_one_heap_unless_the_user_has_tuned_it(own, shared):
    tuning = ("MALLOC_", "GLIBC_TUNABLES", "LD_PRELOAD")
    plain = {name: value for name, value in os.environ.items() if not name.startswith(tuning)}
    command = [sys.executable, "-c", PROGRAM]
    said = subprocess.check_output(command, env=plain | own, text=True)
    assert said.split() == [str(x) for x in (shared, shared, shared, False)]


@pytest.mark.parametrize(
    ("shared", "channels", "seconds", "trims"),
    [(True, 1, 30, 16), (True, 1, 5, 1), (True, 2, 30, 4), (False, 2, 5, 8)],
)
def test_how_often_memory_is_handed_back(monkeypatch, shared, channels, seconds, trims):
    calls = []
    monkeypatch.setattr(heap, "_TRIM", calls.append)
    monkeypatch.setattr(heap, "_shared", shared)
    monkeypatch.setattr(heap, "_blocks", 0.0)
    for _ in range(32):
        heap.trim_heap(channels, seconds * 48_000)
    assert len(calls) == trims
