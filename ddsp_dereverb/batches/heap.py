"""How the process reuses freed memory, where the C library is glibc."""

import ctypes
import os
import sys

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_TRIM, _MALLOPT = (getattr(_LIBC, name, None) for name in ("malloc_trim", "mallopt"))
# Larger tensors do not grow the heap, since they would leave holes in it. A block's spectrum of
# one channel just fits. Twice the size would take mono over 1.2 GB.
LARGEST_KEPT = 2**24
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8  # from malloc.h
_NEVER_TRIMMED = {_M_TRIM_THRESHOLD: 2**31 - 1}
_ONE_KEPT_HEAP = {_M_ARENA_MAX: 1, _M_MMAP_THRESHOLD: LARGEST_KEPT} | _NEVER_TRIMMED
_NOTHING_RETURNED = {_M_MMAP_MAX: 0} | _NEVER_TRIMMED
# A block of fewer frames counts by the square, since each trim makes the next call fetch its pages.
BLOCKS_PER_TRIM, _WHOLE_BLOCK = 8, 480_000
# From these frames on, one channel's tensors leave holes that the next block only adds to. A trim
# after each such block keeps mono under 1.2 GB.
LONG_BLOCK = 1_350_000

_blocks, _shared = 0.0, False


def _configure(settings: dict[int, int]) -> bool:
    tuned = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    # With another allocator preloaded, glibc would accept settings that nothing follows.
    if not _TRIM or not _MALLOPT or tuned or "LD_PRELOAD" in os.environ:
        return False
    return all(_MALLOPT(*setting) for setting in settings.items())


def share_heap() -> None:
    """Let all threads reuse each other's freed memory, for the rest of the process.

    By default every large tensor gets fresh pages from the system, which takes a fifth of the time.
    Only the program that owns the process should call this. The user's own settings win.
    """
    global _shared
    _shared = _configure(_ONE_KEPT_HEAP)


def keep_spectra_of(channels: int) -> None:
    """Let a shared heap hold the larger tensors of several channels, which saves a tenth."""
    if _shared and _MALLOPT:
        _MALLOPT(_M_MMAP_THRESHOLD, LARGEST_KEPT * min(channels, 2))


def keep_all_memory() -> None:
    """As `share_heap`, for training, whose steps all ask for the same large tensors again."""
    _configure(_NOTHING_RETURNED)


def is_shared() -> bool:
    return _shared


def trim_heap(channels: int, frames: int) -> None:
    """After a block: hand freed memory back. glibc would keep it, in ever more fragments."""
    global _blocks
    _blocks += min(frames / _WHOLE_BLOCK, 1) ** 2
    always = not _shared or (channels == 1 and frames >= LONG_BLOCK)
    if _TRIM and _blocks >= (1 if always else BLOCKS_PER_TRIM):
        _blocks = 0.0
        _TRIM(0)
