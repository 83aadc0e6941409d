"""Give freed memory back to the system. Allocators keep it, and beside a large summary that adds up."""

import ctypes
import sys
from contextlib import suppress
from functools import cache
from typing import Any

# glibc's names for the free bytes that a heap may keep, the least block that gets a mapping of its own, and
# the most heaps that threads may have.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
# Left to itself, glibc climbs to this size, and until then faults in each new array's pages afresh.
_REUSED_BYTES = 32 << 20
# This many threads share one without waiting for it, since most allocations are made under Python's lock.
_THREADS_PER_HEAP = 4


def give_back() -> None:
    """Return what Arrow and the C library hold unused. It takes a few milliseconds."""
    if "pyarrow" in sys.modules:
        sys.modules["pyarrow"].default_memory_pool().release_unused()
    if library := _glibc():
        library.malloc_trim(0)


def share_heaps(threads: int) -> None:
    """Let threads reuse what others have freed. It is for a process of our own, before it starts any."""
    if library := _glibc():
        library.mallopt(_M_ARENA_MAX, max(threads // _THREADS_PER_HEAP, 1))
        library.mallopt(_M_MMAP_THRESHOLD, _REUSED_BYTES)
        library.mallopt(_M_TRIM_THRESHOLD, 2 * _REUSED_BYTES)


@cache
def _glibc() -> Any:
    with suppress(AttributeError, OSError, TypeError):
        library = ctypes.CDLL(None)
        return library if library.gnu_get_libc_version else None
    return None
