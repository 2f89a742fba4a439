"""The processes of a run: one, or several under DDP, however they were launched."""

import logging
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from lightning_fabric import Fabric
from lightning_fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.strategies import DDPStrategy

from mi_dl.config.settings import TrainerSettings
from mi_dl.errors import MiDlError, UsageError

Result = TypeVar("Result")


def _launched_shape() -> tuple[int, int]:
    """(processes on this machine, machines), as torchrun or SLURM started them."""
    if TorchElasticEnvironment.detect():
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        return local, int(os.environ["WORLD_SIZE"]) // local
    if SLURMEnvironment.detect():
        nodes = int(os.environ.get("SLURM_NNODES", 1))
        return int(os.environ["SLURM_NTASKS"]) // nodes, nodes
    return 1, 1


def cpu_has_bfloat16() -> bool:
    capabilities: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))


def from_every_device(own: Result, world_size: int) -> list[Result]:
    """Each process's `own`, in the order of their ranks. All of them must call this."""
    gathered = [own] * world_size
    if world_size > 1:
        torch.distributed.all_gather_object(gathered, own)
    return gathered


class Cluster:
    """Starts or joins the other processes. Only rank 0 writes into the run or logs."""

    def __init__(self, settings: TrainerSettings) -> None:
        devices, nodes = _launched_shape()
        self._settings = settings
        self._devices = devices if settings.devices == "auto" else settings.devices
        self._nodes = nodes if settings.num_nodes == "auto" else settings.num_nodes
        self.size = self._devices * self._nodes
        # Lightning's own requeueing would resume from its checkpoint into whatever stage is next.
        under_slurm = SLURMEnvironment.detect() and not TorchElasticEnvironment.detect()
        self._plugins: Any = [SLURMEnvironment(auto_requeue=False)] if under_slurm else None
        try:
            self._fabric = Fabric(
                accelerator=settings.accelerator,
                devices=self._devices,
                num_nodes=self._nodes,
                strategy="ddp" if self.size > 1 else "auto",
                plugins=self._plugins,
            )
            self._fabric.launch()
        except (MisconfigurationException, RuntimeError, ValueError) as error:
            raise UsageError(
                f"Cannot run on {self._devices} {settings.accelerator} devices on {self._nodes} "
                f"machines ({error}). Set --trainer.accelerator and --trainer.devices to fit."
            ) from error
        self.rank = self._fabric.global_rank
        self.device = self._fabric.device
        if self.rank > 0:
            logging.getLogger("mi_dl").setLevel(logging.ERROR)

    @property
    def precision(self) -> str:
        if self._settings.precision != "auto":
            return self._settings.precision
        if self.device.type == "cuda":
            native = torch.cuda.is_bf16_supported(including_emulation=False)
            return "bf16-mixed" if native else "16-mixed"
        return "bf16-mixed" if self.device.type == "cpu" and cpu_has_bfloat16() else "32-true"

    def trainer_arguments(self, *plugins: Any) -> dict[str, Any]:
        environment = getattr(self._fabric.strategy, "cluster_environment", None)
        return {
            "accelerator": self.device.type,
            "devices": self._devices,
            "num_nodes": self._nodes,
            "precision": self.precision,
            "strategy": DDPStrategy(cluster_environment=environment) if self.size > 1 else "auto",
            "plugins": [*plugins, *(self._plugins or [] if self.size == 1 else [])],
        }

    def on_main(self, work: Callable[[], Result]) -> Result:
        """Run `work` on rank 0 alone; every rank waits, then gets its result or its error."""
        if self.size == 1:
            return work()
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = work()
            except MiDlError as error:
                outcome = error
        outcome = self._fabric.broadcast(outcome)
        if isinstance(outcome, MiDlError):
            raise outcome
        return outcome

    def map_batches(
        self, work: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, batch_size: int
    ) -> np.ndarray:
        """Apply `work` to each row exactly once, in the same batches on any number of ranks."""
        batches = [rows[first : first + batch_size] for first in range(0, len(rows), batch_size)]
        own = [work(batch) for batch in batches[self.rank :: self.size]]
        gathered = from_every_device(own, self.size)
        return np.concatenate(
            [gathered[i % self.size][i // self.size] for i in range(len(batches))]
        )
