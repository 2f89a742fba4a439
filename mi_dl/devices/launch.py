"""Where this process stands among those of a job, as its launcher's variables say."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

from lightning_fabric.plugins.environments import SLURMEnvironment

from mi_dl.config.settings import TrainerSettings
from mi_dl.errors import UsageError

_LOOPBACK = "127.0.0.1"
# Seconds to wait for the others. A cold cluster imports torch slowly.
_PATIENCE, _PATIENCE_WITHOUT_SRUN = 600, 15
# SLURM numbers a batch script and salloc's shell from the top of 32 bits, or below 0.
_TRUE_STEPS = range(0xFFFFFF00)
_USE_SRUN = "Put srun before the command; or ask SLURM for one task and pass --trainer.devices."


@dataclass(frozen=True)
class Launch:
    """`to_start` is how many processes this one must launch; 0 if it is one of them itself.

    Attributes:
        rank: its own, or that of the first that it launches.
        local_size: how many there are on this machine.
        host, port: where the processes meet. None leaves it to torchrun; port 0 takes a free one.
        advice: what to do when the others do not come.
        by_slurm: with --gpus-per-task, SLURM shows each task its own GPU only.
        cores: how many SLURM has given this task; 0 if those of the machine are shared.
    """

    rank: int = 0
    local_rank: int = 0
    size: int = 1
    local_size: int = 1
    to_start: int = 0
    host: str | None = _LOOPBACK
    port: int = 0
    patience: float = _PATIENCE
    advice: str = "Check that every machine was started, and can reach MASTER_ADDR and MASTER_PORT."
    by_slurm: bool = False
    cores: int = 0

    def cannot_meet(self, error: Exception) -> UsageError:
        return UsageError(
            f"The {self.size} processes did not meet at {self.host}:{self.port} "
            f"({_cause(error)}). {self.advice}"
        )

    def cannot_connect(self, error: Exception) -> UsageError:
        return UsageError(
            f"The {self.size} processes could not connect to each other ({_cause(error)}). On each "
            "machine, set GLOO_SOCKET_IFNAME to the network interface that reaches the others, "
            "such as eth0. Without it a machine offers the address of its own name, which on "
            "Debian and Ubuntu is often 127.0.1.1."
        )


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".")


@contextmanager
def variable_kept(name: str) -> Iterator[None]:
    """Put an environment variable of the caller's process back."""
    before = os.environ.get(name)
    try:
        yield
    finally:
        os.environ.pop(name, None)
        os.environ.update({} if before is None else {name: before})


def _check_agrees(settings: TrainerSettings, launcher: str, size: int, nodes: int) -> None:
    devices = settings.device_count
    devices_agree = devices is None or devices * nodes == size
    if not devices_agree or settings.num_nodes not in ("auto", nodes):
        raise UsageError(
            f"{launcher} started {size} processes on {nodes} machines, but the settings ask for "
            f"{devices or 'auto'} devices on each of {settings.num_nodes}. Set trainer.devices and "
            "trainer.num_nodes to auto, or start one process a device."
        )


def _one_a_machine(settings: TrainerSettings, node: int, nodes: int, meeting: Launch) -> Launch:
    """This process launches those of its machine, unless one is all that it needs."""
    devices = settings.device_count or 1
    if devices * nodes > 1 and sys.platform == "win32":
        raise UsageError(
            "Several devices do not work on Windows, whose torch lacks the libuv that its "
            "processes need to meet. Run mi-dl under WSL 2, or take one device with "
            "--trainer.devices 1."
        )
    meeting = replace(meeting, local_size=devices, to_start=devices if devices > 1 else 0)
    return replace(meeting, rank=node * devices, size=nodes * devices)


def _started_for_us(settings: TrainerSettings, variables: Mapping[str, str]) -> Launch:
    size = int(variables["WORLD_SIZE"])
    here = int(variables.get("LOCAL_WORLD_SIZE", size))
    _check_agrees(settings, "torchrun", size, size // here)
    return Launch(int(variables["RANK"]), int(variables["LOCAL_RANK"]), size, here, host=None)


def _under_slurm(settings: TrainerSettings, variables: Mapping[str, str]) -> Launch:
    tasks = int(variables.get("SLURM_STEP_NUM_TASKS") or variables["SLURM_NTASKS"])
    nodes = int(variables.get("SLURM_STEP_NUM_NODES") or variables.get("SLURM_NNODES", "1"))
    step = variables.get("SLURM_STEP_ID") or variables.get("SLURM_STEPID")
    by_srun = step is not None and int(step) in _TRUE_STEPS and "SLURM_PTY_PORT" not in variables
    in_a_shell = step is not None or variables.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if tasks == 1 or (not by_srun and (in_a_shell or "SLURM_PROCID" not in variables)):
        if settings.num_nodes not in ("auto", 1):
            raise UsageError(f"Only one process of this job has been started. {_USE_SRUN}")
        if tasks > 1 and settings.device_count is None and not in_a_shell:
            raise UsageError(f"SLURM has {tasks} tasks here, but has started none. {_USE_SRUN}")
        return _one_a_machine(settings, 0, 1, Launch())

    first = variables.get("SLURM_STEP_NODELIST") or variables.get("SLURM_NODELIST", _LOOPBACK)
    host = _LOOPBACK if nodes == 1 else SLURMEnvironment.resolve_root_node_address(first)
    job = int(variables.get("SLURM_JOB_ID", 0)) + 101 * int(step or 0)
    rank = int(variables["SLURM_PROCID"])
    meeting = Launch(
        host=variables.get("MASTER_ADDR", host),
        port=int(variables.get("MASTER_PORT", 15_000 + job % 10_000)),
    )
    if not by_srun and rank == 0:
        # A batch script has these variables too, and there nobody else will come.
        meeting = replace(meeting, patience=_PATIENCE_WITHOUT_SRUN, advice=_USE_SRUN)
    if tasks == nodes and settings.num_nodes in ("auto", nodes):
        return _one_a_machine(settings, rank, nodes, meeting)
    _check_agrees(settings, "SLURM", tasks, nodes)
    local = int(variables["SLURM_LOCALID"])
    here = max(tasks // nodes, local + 1)
    meeting = replace(meeting, by_slurm=True, cores=int(variables.get("SLURM_CPUS_PER_TASK", 0)))
    return replace(meeting, rank=rank, local_rank=local, size=tasks, local_size=here)


def _by_hand(settings: TrainerSettings, variables: Mapping[str, str]) -> Launch:
    if settings.num_nodes in ("auto", 1):
        return _one_a_machine(settings, 0, 1, Launch())
    if not {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= variables.keys():
        raise UsageError(
            "Several machines need torchrun or srun; or else the command on each of them, with "
            "MASTER_ADDR, MASTER_PORT and NODE_RANK set."
        )
    meeting = Launch(host=variables["MASTER_ADDR"], port=int(variables["MASTER_PORT"]))
    return _one_a_machine(settings, int(variables["NODE_RANK"]), int(settings.num_nodes), meeting)


def find_launch(settings: TrainerSettings, variables: Mapping[str, str]) -> Launch:
    try:
        if {"RANK", "LOCAL_RANK", "WORLD_SIZE"} <= variables.keys():
            return _started_for_us(settings, variables)
        if "SLURM_NTASKS" in variables or "SLURM_STEP_NUM_TASKS" in variables:
            return _under_slurm(settings, variables)
        return _by_hand(settings, variables)
    except UsageError:
        raise
    except (KeyError, ValueError, ZeroDivisionError) as error:
        raise UsageError(
            f"The launcher's variables are incomplete ({error!r}). Start the job with torchrun or "
            "srun, or unset them."
        ) from error
