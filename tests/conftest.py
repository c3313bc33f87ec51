"""Settings of the process that save the tests time, and change no result."""

import gc

from ddsp_dereverb.batches.heap import keep_all_memory


def pytest_collection_finish():
    # Collections would search the millions of objects of torch and Lightning again and again.
    gc.freeze()
    gc.set_threshold(50_000)
    keep_all_memory()
