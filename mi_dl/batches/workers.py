"""How many worker processes a DataLoader gets, and how they are set up."""

import logging
import math
import os
import re
import signal
import sys
import threading
from multiprocessing import context
from typing import Any

import torch
from joblib import cpu_count

from mi_dl.batches.dataset import StageDataset
from mi_dl.batches.shared_memory import SharedBuffers, free_shared_bytes

_MOST_BY_DEFAULT = 2
# Each worker is this many batches ahead, and the loop and the pinning thread hold a few more.
_AHEAD, _HELD = 3, 3
# A forked worker neither imports the caller's script again nor is sent the dataset.
_FORKING: context.BaseContext | None = None

logger = logging.getLogger(__name__)

if sys.platform == "linux":

    def _end_when_the_parent_says() -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != os.getppid():
            pass
        os._exit(0)

    class _Worker(context.ForkProcess):
        """A cluster's SIGTERM reaches every process, and the step must still be finished.

        It is blocked before the fork, as it may come before `worker_init_fn` would run.
        """

        def start(self) -> None:
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
            try:
                super().start()
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, before)

        def run(self) -> None:
            threading.Thread(target=_end_when_the_parent_says, daemon=True).start()
            super().run()

    class _WorkerContext(context.ForkContext):
        Process = _Worker

    _FORKING = _WorkerContext()


def _leave_ctrl_c_to_the_parent(worker: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def worker_ending(error: BaseException | None) -> str | None:
    """How a worker ended, if `error` or one that led to it is torch's report of that."""
    while error:
        if said := re.match(r"DataLoader worker \(pid.*?\) (.*?)(\.|$)", str(error)):
            how = said[1].replace("is killed", "was ended")
            return how + ", as when memory runs out" * how.endswith("Killed")
        error = error.__cause__ or error.__context__
    return None


def _buffer_shape(dataset: StageDataset, batch_size: int, workers: int) -> tuple[int, ...]:
    """(buffers, rows, ...), which together hold no more than the dataset."""
    size = min(batch_size, len(dataset))
    count = min(workers * _AHEAD + _HELD, len(dataset) // size)
    return count, size * (1 if dataset.beat_counts is None else 2), *dataset.inputs.shape


def _default_workers(dataset: StageDataset, batch_size: int, device: torch.device) -> int:
    # Beside a step on the CPU, reading takes no time, and a worker would take a core.
    if device.type == "cpu" or not _FORKING:
        return 0
    workers = min(_MOST_BY_DEFAULT, cpu_count() - 1)
    size = 4 * math.prod(_buffer_shape(dataset, batch_size, workers))
    return workers if 2 * size < free_shared_bytes() else 0


def worker_options(
    dataset: StageDataset, batch_size: int, device: torch.device, asked: int | str
) -> dict[str, Any]:
    """The arguments of a DataLoader that feeds `device`. Its workers get buffers in `dataset`."""
    if dataset.inputs.on_device is not None or not len(dataset):
        return {}
    workers = asked if isinstance(asked, int) else _default_workers(dataset, batch_size, device)
    options: dict[str, Any] = {"pin_memory": device.type == "cuda"}
    if not workers:
        return options
    try:
        dataset.buffers = SharedBuffers(_buffer_shape(dataset, batch_size, workers), _FORKING)
    except (RuntimeError, OSError) as error:
        logger.warning(
            "The loader goes without worker processes, as shared memory was refused (%s). In "
            "Docker, --shm-size gives more.",
            error,
        )
        return options
    return options | {
        "num_workers": workers,
        "prefetch_factor": _AHEAD,
        "persistent_workers": True,
        "multiprocessing_context": _FORKING,
        "worker_init_fn": _leave_ctrl_c_to_the_parent,
    }
