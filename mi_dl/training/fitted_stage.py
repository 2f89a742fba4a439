"""A stage that a run has finished, opened for scoring or export."""

import hashlib
from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np
import torch
from torch import nn

from mi_dl.batches.stored_inputs import Inputs, take_columns
from mi_dl.config.settings import Config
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

    def logits(self, inputs: Inputs) -> np.ndarray:
        return self._logits(take_columns(inputs.values, self.columns), inputs.covariates)

    @abstractmethod
    def _logits(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray: ...


class FittedNetwork(FittedStage):
    """`shape` is that of the `network` itself, which comes after the config's transforms."""

    def __init__(
        self,
        config: Config,
        stage: Stage,
        network: nn.Module,
        columns: list[int] | None = None,
        device: str = "cpu",
    ) -> None:
        super().__init__(stage, columns)
        if stage.heads.width and isinstance(network, Network):
            network = WithSideLogits(network)
        self.network = network.to(device).eval()
        self.shape = config.network_shape(stage, columns)
        self._transforms = config.build_transforms().to(device)
        self._device = device

    def _logits(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        with torch.inference_mode(), full_float32():
            inputs = [self._transforms.applied_to(torch.from_numpy(values).to(self._device))]
            if self.shape.covariates:
                inputs.append(torch.from_numpy(covariates).to(self._device))
            return self.network(*inputs).cpu().numpy()


class FittedClassifier(FittedStage):
    """`graph` leads from "inputs", which holds the selected columns only, to "logits"."""

    def __init__(self, stage: Stage, graph: bytes, origin: Path, columns: list[int] | None) -> None:
        super().__init__(stage, columns)
        self.graph = graph
        self._session = open_session(graph, origin)

    def _logits(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        return self._session.run(["logits"], {"inputs": values})[0]


def open_stage(
    run: Run, fold: int, stage: Stage, device: str = "cpu"
) -> FittedNetwork | FittedClassifier:
    done = run.finished_stage(fold, stage)
    columns, findings = done["columns"], done["findings"]
    if isinstance(run.config.model, NetworkSettings):
        network = network_of_run(run, fold, stage, list(findings.values()))
        exported = stage.with_heads([findings_target(findings)])
        return FittedNetwork(run.config, exported, network, columns, device)
    path = run.stage_folder(fold, stage) / CLASSIFIER
    graph = path.read_bytes() if path.is_file() else b""
    if hashlib.sha256(graph).hexdigest() != done.get("sha256"):
        raise StorageError(f"{path}: damaged or missing. {STAGE_REMEDY}")
    return FittedClassifier(stage, graph, path, columns)
