"""Settings of the C library's allocator."""

import ctypes
import platform
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


@cache
def reuse_freed_memory() -> None:
    """Make glibc keep large freed blocks, for the rest of the process.

    It cannot be undone, so only our own processes call this, and never a user's.

    By default it hands each back to the system, and every training step then faults the same
    hundreds of megabytes in again. That is about a third of an MMDCNN step on the CPU.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 1 << 29)
        # The arena of another thread hands its blocks back whatever the two settings above say.
        libc.mallopt(_M_ARENA_MAX, 1)
