"""The processes of a job: one, or several under DDP, however they were launched."""

import logging
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch import distributed

from mi_dl.config.settings import TrainerSettings
from mi_dl.errors import MiDlError
from mi_dl.training.hardware import choose_device, choose_precision
from mi_dl.training.launch import find_launch
from mi_dl.training.process_group import backend_for, joined

Result = TypeVar("Result")


def from_every_device(own: Result, world_size: int, group: Any = None) -> list[Result]:
    """Each process's `own`, in the order of their ranks. All of them must call this."""
    if world_size == 1:
        return [own]
    gathered: list[Any] = [None] * distributed.get_world_size(group)
    distributed.all_gather_object(gathered, own, group)
    return gathered


class _Joined(LightningEnvironment):
    """Shows Lightning each process as a machine with one device, so that it guesses nothing."""

    def __init__(self, rank: int, size: int) -> None:
        super().__init__()
        self._global_rank, self._world_size = rank, size

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self._global_rank

    def teardown(self) -> None:
        """Lightning's own would delete WORLD_SIZE, which a second job under torchrun needs."""


@dataclass(frozen=True)
class Cluster:
    """Only rank 0 writes into the run or logs. `group` is for waiting, however long."""

    device: torch.device
    precision: str
    rank: int = 0
    size: int = 1
    group: Any = None

    def trainer_arguments(self, *plugins: Any) -> dict[str, Any]:
        strategy: Any = "auto"
        if self.size > 1:
            strategy = DDPStrategy(process_group_backend=backend_for(self.device))
        return {
            "accelerator": self.device.type,
            "devices": [self.device.index] if self.device.type == "cuda" else 1,
            "num_nodes": self.size,
            "precision": self.precision,
            "strategy": strategy,
            # Lightning's SLURM plugin would also requeue, and resume into whatever stage is next.
            "plugins": [*plugins, _Joined(self.rank, self.size)],
        }

    def on_main(self, work: Callable[[], Result]) -> Result:
        """Run `work` on rank 0 alone; every rank waits, then gets its result or its error."""
        if self.size == 1:
            return work()
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome = [work()]
            except MiDlError as error:
                outcome = [error]
        distributed.broadcast_object_list(outcome, 0, self.group)
        if isinstance(outcome[0], MiDlError):
            raise outcome[0]
        return outcome[0]

    def highest(self, number: int) -> int:
        """Over all ranks, without waiting for a GPU."""
        if self.size == 1:
            return number
        shared = torch.tensor(number)
        distributed.all_reduce(shared, distributed.ReduceOp.MAX, self.group)
        return int(shared)

    def map_batches(
        self, work: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, batch_size: int
    ) -> np.ndarray:
        """Apply `work` to each row exactly once, in the same batches on any number of ranks."""
        starts = range(0, len(rows), batch_size)
        batches = {start: rows[start : start + batch_size] for start in starts}
        own = [
            (start, zlib.crc32(batches[start].tobytes()), work(batches[start]))
            for start in starts[self.rank :: self.size]
        ]
        parts = [part for rank in from_every_device(own, self.size, self.group) for part in rank]
        parts.sort(key=lambda part: part[0])
        expected = [(start, zlib.crc32(b.tobytes()), len(b)) for start, b in batches.items()]
        if [(start, crc, len(result)) for start, crc, result in parts] != expected:
            raise MiDlError(
                "The processes did not score each row exactly once, so no figure was written. "
                "Check that all machines have the same data and the same mi_dl."
            )
        return np.concatenate([result for _, _, result in parts])


@contextmanager
def join_cluster(settings: TrainerSettings, job: Mapping[str, Any]) -> Iterator[Cluster]:
    """Start or meet the other processes. `job` is for those that this one starts."""
    launch = find_launch(settings, os.environ)
    with ExitStack() as ending:
        if launch.rank > 0:
            logger = logging.getLogger("mi_dl")
            ending.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        device = choose_device(settings, launch)
        if device.type == "cuda":
            ending.enter_context(torch.cuda.device(device))
        group = ending.enter_context(joined(launch, device, job)) if launch.size > 1 else None
        try:
            yield Cluster(
                device, choose_precision(settings, device), launch.rank, launch.size, group
            )
        except RuntimeError as error:
            if group is None or not _is_lost_peer(error):
                raise
            raise MiDlError(
                "Another process of this job has ended; its own message says why. What was "
                "checkpointed is kept, and --resume goes on from there."
            ) from error


def _is_lost_peer(error: RuntimeError) -> bool:
    return isinstance(error, distributed.DistError) or "gloo/transport" in str(error)
