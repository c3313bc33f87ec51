"""How the process reuses freed memory, where the C library is glibc."""

import ctypes
import os
import sys

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_TRIM, _MALLOPT = (getattr(_LIBC, name, None) for name in ("malloc_trim", "mallopt"))
# The most that glibc allows. A block's spectrum of two channels just fits.
LARGEST_KEPT = 2**25
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8  # from malloc.h
_NEVER_TRIMMED = {_M_TRIM_THRESHOLD: 2**31 - 1}
_ONE_KEPT_HEAP = {_M_ARENA_MAX: 1, _M_MMAP_THRESHOLD: LARGEST_KEPT} | _NEVER_TRIMMED
_NOTHING_RETURNED = {_M_MMAP_MAX: 0} | _NEVER_TRIMMED
# A block of fewer frames counts by the square, since each trim makes the next call fetch its pages.
BLOCKS_PER_TRIM, _WHOLE_BLOCK = 8, 480_000
# From these frames on, one channel's tensors leave holes that later blocks only add to. A trim
# after every second such block keeps mono under 1.2 GB.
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


def keep_all_memory() -> None:
    """As `share_heap`, for training, whose steps all ask for the same large tensors again."""
    _configure(_NOTHING_RETURNED)


def is_shared() -> bool:
    return _shared


def trim_heap(channels: int, frames: int) -> None:
    """After a block: hand freed memory back. glibc would keep it, in ever more fragments."""
    global _blocks
    is_long_mono = channels == 1 and frames >= LONG_BLOCK
    _blocks += BLOCKS_PER_TRIM / 2 if is_long_mono else min(frames / _WHOLE_BLOCK, 1) ** 2
    if _TRIM and _blocks >= (BLOCKS_PER_TRIM if _shared else 1):
        _blocks = 0.0
        _TRIM(0)
