import os
import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")

# Prints whether the heap is shared, and whether a thread's middling and huge blocks stay in it.
PROGRAM = """
import threading, numpy
from ddsp_dereverb.batches import heap
heap.share_heap()
def is_kept(size):
    at = numpy.empty(size, "u1").ctypes.data
    spans = [line.split()[0].split("-") for line in open("/proc/self/maps") if "[heap]" in line]
    return any(int(start, 16) <= at + size // 2 < int(stop, 16) for start, stop in spans)
def allocate():
    print(heap.is_shared(), is_kept(heap.LARGEST_KEPT // 2), is_kept(4 * heap.LARGEST_KEPT))
threading.Thread(target=allocate).start()
"""


@pytest.mark.parametrize(("own", "shared"), [({}, True), ({"MALLOC_ARENA_MAX": "4"}, False)])
def test_threads_keep_one_heap_unless_the_user_has_tuned_it(own, shared):
    tuning = ("MALLOC_", "GLIBC_TUNABLES", "LD_PRELOAD")
    plain = {name: value for name, value in os.environ.items() if not name.startswith(tuning)}
    said = subprocess.check_output([sys.executable, "-c", PROGRAM], env=plain | own, text=True)
    assert said.split() == [str(shared), str(shared), "False"]
