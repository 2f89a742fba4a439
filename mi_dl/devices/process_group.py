"""Meet the other processes of a job."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from torch import distributed

from mi_dl.devices.launch import Launch
from mi_dl.errors import ProcessLostError, UsageError

# A training step that takes longer has hung. Waiting for rank 0's own work has no such limit.
STEP_TIMEOUT, _WAITING_TIMEOUT = timedelta(minutes=30), timedelta(days=30)


class NcclError(ProcessLostError):
    """NCCL has failed, for a reason of its own or because another process has gone."""


def backend_for(device: torch.device) -> str:
    """Not every CUDA build of torch has NCCL."""
    return "nccl" if device.type == "cuda" and distributed.is_nccl_available() else "gloo"


def _store(launch: Launch) -> distributed.Store | None:
    """Without a launcher of torch's, its own rendezvous brings the processes together."""
    if launch.host is None:
        return None
    url, patience = f"tcp://{launch.host}:{launch.port}", timedelta(seconds=launch.patience)
    try:
        return next(distributed.rendezvous(url, launch.rank, launch.size, timeout=patience))[0]
    except RuntimeError as error:
        raise launch.cannot_meet(error) from error


@contextmanager
def _naming_network_faults(launch: Launch) -> Iterator[None]:
    """Gloo's errors are plain RuntimeErrors. A DistError is the store's: a process has gone."""
    try:
        yield
    except distributed.DistError:
        raise
    except RuntimeError as error:
        raise launch.cannot_connect(error) from error


@contextmanager
def joined(launch: Launch, device: torch.device) -> Iterator[Any]:
    """Set up torch's default group for training, and yield a patient one, on the CPU, for waiting.

    The default group stays, as a script under torchrun may have made it, or have a second job.
    """
    if not distributed.is_initialized():
        with _naming_network_faults(launch):
            distributed.init_process_group(
                backend_for(device),
                store=_store(launch),
                rank=launch.rank,
                world_size=launch.size,
                timeout=STEP_TIMEOUT,
            )
    if (distributed.get_rank(), distributed.get_world_size()) != (launch.rank, launch.size):
        raise UsageError(
            "This process already belongs to another torch.distributed group. Train in a "
            "process of its own."
        )
    with _naming_network_faults(launch):
        patient = distributed.new_group(backend="gloo", timeout=_WAITING_TIMEOUT)
    yield patient
    distributed.barrier(patient)
