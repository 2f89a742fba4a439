"""Start the other processes of this machine, and meet those of all machines."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

import torch
from torch import distributed

from mi_dl.errors import MiDlError, UsageError
from mi_dl.training.launch import MEETING_PLACE, Launch

# A training step that takes longer has hung. Waiting for rank 0's own work has no such limit.
STEP_TIMEOUT, _WAITING_TIMEOUT = timedelta(minutes=30), timedelta(days=30)
# Not this process's own command: that may be a user's script, or an .exe that Python cannot run.
_HELPER = "mi_dl.runs.helper_process"

Helpers = list["subprocess.Popen[bytes]"]


def _start_helpers(launch: Launch, port: int, job: Mapping[str, Any], helpers: Helpers) -> None:
    shared = {
        MEETING_PLACE: f"{launch.host}:{port}",
        "WORLD_SIZE": str(launch.size),
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "OMP_NUM_THREADS": str(torch.get_num_threads()),
    }
    for local_rank in range(1, launch.helpers + 1):
        own = {"RANK": str(launch.rank + local_rank), "LOCAL_RANK": str(local_rank)}
        variables = os.environ | shared | own
        variables.pop("SLURM_LOCALID", None)
        command = [sys.executable, "-P", "-m", _HELPER]
        helpers.append(helper := subprocess.Popen(command, stdin=subprocess.PIPE, env=variables))
        assert helper.stdin is not None
        with helper.stdin as stream:
            stream.write(json.dumps(job).encode())


def _end_helpers(helpers: Helpers) -> None:
    """They write nothing that is kept, so there is nothing to wait for."""
    for helper in helpers:
        helper.kill()
        helper.wait()


def _open_store(launch: Launch) -> distributed.TCPStore:
    assert launch.host is not None
    try:
        return distributed.TCPStore(
            launch.host,
            launch.port,
            is_master=launch.rank == 0,
            timeout=timedelta(seconds=launch.patience),
            wait_for_workers=False,
            use_libuv=sys.platform != "win32",  # Windows' builds lack it
        )
    except RuntimeError as error:
        raise UsageError(
            f"The processes cannot meet at {launch.host}:{launch.port} "
            f"({str(error).splitlines()[0]}). {launch.advice}"
        ) from error


def _wait_for_all(store: distributed.Store, launch: Launch, helpers: Helpers) -> None:
    deadline = time.monotonic() + launch.patience
    store.add("present", 1)
    while (present := store.add("present", 0)) < launch.size:
        if any(helper.poll() is not None for helper in helpers):
            raise MiDlError("A process of this job ended as it began. Its message is above.")
        if time.monotonic() > deadline:
            raise UsageError(
                f"Only {present} of {launch.size} processes came within {launch.patience:g} s. "
                f"{launch.advice}"
            )
        time.sleep(0.05)


def backend_for(device: torch.device) -> str:
    """Windows has no NCCL."""
    return "nccl" if device.type == "cuda" and distributed.is_nccl_available() else "gloo"


@contextmanager
def joined(launch: Launch, device: torch.device, job: Mapping[str, Any]) -> Iterator[Any]:
    """Set up torch's default group for training, and yield a patient one, on the CPU, for waiting.

    `job` tells the processes that are started here what to do.
    """
    helpers: Helpers = []
    with ExitStack() as ending:
        ending.callback(_end_helpers, helpers)
        if launch.helpers and "OMP_NUM_THREADS" not in os.environ:
            ending.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(max(1, torch.get_num_threads() // (launch.helpers + 1)))
        if device.type == "cuda":
            torch.cuda.set_device(device)
        # A caller under torchrun may have made the group, or be at its second job.
        if not distributed.is_initialized():
            store = None
            if launch.host is not None:
                store = _open_store(launch)
                _start_helpers(launch, store.port, job, helpers)
                _wait_for_all(store, launch, helpers)
            distributed.init_process_group(
                backend_for(device),
                store=store,
                rank=launch.rank,
                world_size=launch.size,
                timeout=STEP_TIMEOUT,
            )
            if launch.helpers:
                ending.callback(distributed.destroy_process_group)
                ending.callback(_end_helpers, helpers)  # first, or they would report a lost peer
        if (distributed.get_rank(), distributed.get_world_size()) != (launch.rank, launch.size):
            raise UsageError(
                "This process already belongs to another torch.distributed group. Train in a "
                "process of its own."
            )
        patient = distributed.new_group(backend="gloo", timeout=_WAITING_TIMEOUT)
        yield patient
        distributed.barrier(patient)
