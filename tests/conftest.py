"""Two settings of the process that save the tests time, and change no result."""

import gc

from ddsp_dereverb.batches.heap import keep_all_memory


def pytest_collection_finish():
    # Each full collection would search the millions of objects of torch and Lightning again.
    gc.freeze()
    keep_all_memory()
