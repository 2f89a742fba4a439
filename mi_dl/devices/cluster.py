"""The processes of a job: one, or several under DDP, however they were launched."""

import logging
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch import distributed

from mi_dl.config.settings import TrainerSettings
from mi_dl.devices.hardware import (
    choose_device,
    choose_precision,
    common_precision,
    share_of_the_cores,
)
from mi_dl.devices.launch import Launch, variable_kept
from mi_dl.devices.process_group import NcclError, backend_for, joined
from mi_dl.errors import MiDlError, ProcessLostError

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

    def main_first(self, work: Callable[[], Result]) -> Result:
        """Rank 0 runs `work`, and only then the others, who find what it has left on disk."""
        done: list[Result] = []
        self.on_main(lambda: done.append(work()))
        return done[0] if done else work()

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
        """Apply `work` to each sample exactly once, in the same batches on any number of ranks."""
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
                "The processes did not score each sample exactly once, so no metrics were written. "
                "Check that all machines have the same data and the same mi_dl."
            )
        return np.concatenate([result for _, _, result in parts])


ALONE = Cluster(torch.device("cpu"), "32-true")


@contextmanager
def join_cluster(settings: TrainerSettings, launch: Launch) -> Iterator[Cluster]:
    """Choose this process's device, meet the others, and agree with them on a precision."""
    with ExitStack() as ending:
        if launch.rank > 0:
            logger = logging.getLogger("mi_dl")
            ending.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        device = choose_device(settings, launch)
        if device.type == "cuda":
            ending.enter_context(torch.cuda.device(device))
            ending.enter_context(variable_kept("CUDA_DEVICE_ORDER"))  # which Lightning sets
        ending.enter_context(share_of_the_cores(launch))
        ending.enter_context(_naming_lost_connections(launch.rank))
        group = ending.enter_context(joined(launch, device)) if launch.size > 1 else None
        choices = from_every_device(choose_precision(settings, device), launch.size, group)
        yield Cluster(device, common_precision(choices), launch.rank, launch.size, group)


@contextmanager
def _naming_lost_connections(rank: int) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        from_gloo = "gloo/transport" in str(error)
        if isinstance(error, distributed.DistBackendError) and not from_gloo:
            raise NcclError(
                f"NCCL, which connects the GPUs, failed in process {rank}:\n{str(error).strip()}\n"
                "For the details, run again with NCCL_DEBUG=INFO in the environment."
            ) from error
        if isinstance(error, distributed.DistError) or from_gloo:
            raise ProcessLostError(
                "Another process of this job has ended; its own message says why."
            ) from error
        raise
