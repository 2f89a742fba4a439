"""How many worker processes a DataLoader gets, and how they are set up."""

import math
import os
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


def worker_options(
    dataset: StageDataset, batch_size: int, device: torch.device, asked: int | str
) -> dict[str, Any]:
    """The arguments of a DataLoader that feeds `device`. Its workers get buffers in `dataset`."""
    if dataset.inputs.on_device is not None:
        return {}
    shape = batch_size * (1 if dataset.beat_counts is None else 2), *dataset.inputs.shape
    workers = asked if isinstance(asked, int) else min(_MOST_BY_DEFAULT, cpu_count() - 1)
    buffers = workers * _AHEAD + _HELD
    if asked == "auto":
        # Beside a step on the CPU, reading takes no time, and a worker would take a core.
        fits = 2 * buffers * 4 * math.prod(shape) < free_shared_bytes()
        workers = workers if device.type != "cpu" and _FORKING and fits else 0
    options: dict[str, Any] = {"pin_memory": device.type == "cuda"}
    if not workers:
        return options
    dataset.buffers = SharedBuffers(buffers, shape, _FORKING)
    return options | {
        "num_workers": workers,
        "prefetch_factor": _AHEAD,
        "persistent_workers": True,
        "multiprocessing_context": _FORKING,
        "worker_init_fn": _leave_ctrl_c_to_the_parent,
    }
