"""A stage that a run has finished, opened for scoring or export."""

import hashlib
from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np
import torch
from torch import nn

from mi_dl.batches.stored_inputs import take_columns
from mi_dl.dsp.precision import full_float32
from mi_dl.errors import StorageError
from mi_dl.inference.bundle import open_session
from mi_dl.models.network import Network, NetworkSettings, WithSideLogits
from mi_dl.targets.infarction import findings_target
from mi_dl.targets.stages import Stage
from mi_dl.training.run_folder import CLASSIFIER, STAGE_REMEDY, Run
from mi_dl.training.stored_networks import network_of_run


class FittedStage(ABC):
    """`stage` has the heads that are exported. `columns` are its features; None for tensors."""

    def __init__(self, stage: Stage, columns: list[int] | None) -> None:
        self.stage, self.columns = stage, columns

    def logits(self, values: np.ndarray) -> np.ndarray:
        return self._logits(take_columns(values, self.columns))

    @abstractmethod
    def _logits(self, inputs: np.ndarray) -> np.ndarray: ...


class FittedNetwork(FittedStage):
    def __init__(
        self,
        stage: Stage,
        network: nn.Module,
        shape: tuple[int, ...],
        columns: list[int] | None = None,
        device: str = "cpu",
    ) -> None:
        super().__init__(stage, columns)
        if stage.heads.width and isinstance(network, Network):
            network = WithSideLogits(network)
        self.network = network.to(device).eval()
        self.input_shape = shape
        self._device = device

    def _logits(self, inputs: np.ndarray) -> np.ndarray:
        with torch.inference_mode(), full_float32():
            return self.network(torch.from_numpy(inputs).to(self._device)).cpu().numpy()


class FittedClassifier(FittedStage):
    """`graph` leads from "inputs", which holds the selected columns only, to "logits"."""

    def __init__(self, stage: Stage, graph: bytes, origin: Path, columns: list[int] | None) -> None:
        super().__init__(stage, columns)
        self.graph = graph
        self._session = open_session(graph, origin)

    def _logits(self, inputs: np.ndarray) -> np.ndarray:
        return self._session.run(["logits"], {"inputs": inputs})[0]


def open_stage(
    run: Run, fold: int, stage: Stage, device: str = "cpu"
) -> FittedNetwork | FittedClassifier:
    done = run.finished_stage(fold, stage)
    columns, findings = done["columns"], done["findings"]
    if isinstance(run.config.model, NetworkSettings):
        network = network_of_run(run, fold, stage, list(findings.values()))
        shape = run.config.network_shape(stage, columns).inputs
        exported = stage.with_heads([findings_target(findings)])
        return FittedNetwork(exported, network, shape, columns, device)
    path = run.stage_folder(fold, stage) / CLASSIFIER
    graph = path.read_bytes() if path.is_file() else b""
    if hashlib.sha256(graph).hexdigest() != done.get("sha256"):
        raise StorageError(f"{path}: damaged or missing. {STAGE_REMEDY}")
    return FittedClassifier(stage, graph, path, columns)
