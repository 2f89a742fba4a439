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
from mi_dl.features.base import Stage
from mi_dl.inference.bundle import open_session
from mi_dl.models.network import Network, NetworkSettings, WithSideLogits
from mi_dl.training.run_folder import CLASSIFIER, STAGE_REMEDY, Run
from mi_dl.training.stored_networks import network_of_run, stage_shape


class FittedStage(ABC):
    """`columns` are the features that the stage selected; None for tensors.

    Its logits are those of its classes, then those of any findings.
    """

    def __init__(self, columns: list[int] | None) -> None:
        self.columns = columns

    def logits(self, values: np.ndarray) -> np.ndarray:
        return self._logits(take_columns(values, self.columns))

    @abstractmethod
    def _logits(self, inputs: np.ndarray) -> np.ndarray: ...


class FittedNetwork(FittedStage):
    def __init__(
        self, network: nn.Module, shape: tuple[int, ...], columns: list[int] | None, device: str
    ) -> None:
        super().__init__(columns)
        self.network = network.to(device).eval()
        self.input_shape = shape
        self._device = device

    def _logits(self, inputs: np.ndarray) -> np.ndarray:
        with torch.inference_mode(), full_float32():
            return self.network(torch.from_numpy(inputs).to(self._device)).cpu().numpy()


class FittedClassifier(FittedStage):
    """`graph` leads from "inputs", which holds the selected columns only, to "logits"."""

    def __init__(self, graph: bytes, origin: Path, columns: list[int] | None) -> None:
        super().__init__(columns)
        self.graph = graph
        self._session = open_session(graph, origin)

    def _logits(self, inputs: np.ndarray) -> np.ndarray:
        return self._session.run(["logits"], {"inputs": inputs})[0]


def open_stage(
    run: Run, fold: int, stage: Stage, device: str = "cpu"
) -> FittedNetwork | FittedClassifier:
    done = run.finished_stage(fold, stage)
    columns = done.get("columns")
    if isinstance(run.config.model, NetworkSettings):
        network = network_of_run(run, fold, stage, list(done["findings"].values()))
        if done["findings"] and isinstance(network, Network):
            network = WithSideLogits(network)
        return FittedNetwork(network, stage_shape(run, stage, columns).inputs, columns, device)
    path = run.stage_folder(fold, stage) / CLASSIFIER
    graph = path.read_bytes() if path.is_file() else b""
    if hashlib.sha256(graph).hexdigest() != done.get("sha256"):
        raise StorageError(f"{path}: damaged or missing. {STAGE_REMEDY}")
    return FittedClassifier(graph, path, columns)
