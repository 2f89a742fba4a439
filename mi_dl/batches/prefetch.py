"""Have the next batches ready before the training loop asks for them."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import numpy as np
import torch
from joblib import cpu_count
from torch import Tensor

from mi_dl.batches.batch import to_device
from mi_dl.batches.task import Task

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADS, _AHEAD = 2, 4
# Of a GPU's free memory. The rest is for the network.
_SHARE_FOR_ROWS = 0.4
_ROWS_AT_ONCE = 1024


def _give_way() -> None:
    """On Linux, a thread that is woken would otherwise take the core from the one that woke it."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def ahead(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """As `map`, in threads that run a few items ahead. NumPy copies without Python's lock."""
    # One core stays free, or the loop itself waits for its turn.
    threads = max(1, min(_THREADS, cpu_count() - 1))
    pool = ThreadPoolExecutor(threads, "mi_dl-batches", _give_way)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > _AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def room_on(device: torch.device) -> float:
    """How many bytes of rows a device may keep. A CPU or an Apple GPU shares the cache's memory."""
    return _SHARE_FOR_ROWS * torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 0


class TrainingInputs:
    """A task's inputs: kept on the device if they fit there, and else read from the cache."""

    def __init__(self, task: Task, device: torch.device) -> None:
        self._task = task
        self._device = device
        self._kept: Tensor | None = None
        rows = np.arange(len(task.records))
        first = task.inputs(rows[:1])
        if len(rows) * first.nbytes <= room_on(device):
            self._kept = torch.empty((len(rows), *first.shape[1:]), device=device)
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                part = slice(start, start + _ROWS_AT_ONCE)
                self._kept[part] = torch.from_numpy(task.inputs(rows[part])).to(device)

    def take(self, rows: np.ndarray) -> Tensor:
        if self._kept is None:
            return to_device(torch.from_numpy(self._task.inputs(rows)), self._device)
        return self._kept[to_device(torch.from_numpy(rows), self._device)]
