"""File locks, where the file system has them."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from mi_dl.errors import UsageError

# 524 is the kernel's own "not supported", which some NFS and cluster mounts let through.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)

logger = logging.getLogger(__name__)


def _acquired(lock: FileLock) -> bool:
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        return False
    return True


@contextmanager
def locked(path: Path, risk: str, refusal: str | None = None) -> Iterator[bool]:
    """Yield whether the lock is held. If another process holds it, wait, or raise the `refusal`.

    The lock ends with the process. `risk` is what to say if there can be none.
    """
    lock = FileLock(path, timeout=0 if refusal else -1)
    try:
        held = _acquired(lock)
    except TimeoutError:
        raise UsageError(f"{path.parent}: {refusal}") from None
    if not held:
        logger.warning("%s: this file system has no locks. %s", path.parent, risk)
    try:
        yield held
    finally:
        lock.release()
