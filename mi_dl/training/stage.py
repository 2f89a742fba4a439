"""One stage of one fold: fit it, and open it again for scoring or export."""

import hashlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import TensorBoardLogger

from mi_dl.batches.datamodule import BeatDataModule, Task, take_inputs
from mi_dl.batches.targets import class_count, class_weights
from mi_dl.errors import StorageError
from mi_dl.features.base import BeatTensor, Stage
from mi_dl.inference.bundle import open_session
from mi_dl.models.network import Network, NetworkSettings
from mi_dl.storage import read_document, write_bytes, write_document, writing
from mi_dl.training.checkpoints import (
    EveryEpoch,
    SafeCheckpointIO,
    network_weights,
    read_checkpoint,
)
from mi_dl.training.cluster import Cluster
from mi_dl.training.module import EpochProgress, StageModule, seed_torch
from mi_dl.training.run_folder import FORMAT_VERSION, Run
from mi_dl.training.tracing import trace_network

_CHECKPOINT, _CLASSIFIER, _DONE = "last.ckpt", "classifier.onnx", "stage.json"
_REMEDY = "Restore it from a copy, or delete its folder and use --resume to train it again."

logger = logging.getLogger(__name__)
Weights = Mapping[str, torch.Tensor]


class FittedStage(ABC):
    """`columns` are the features that the stage selected; None for tensors."""

    def __init__(self, columns: list[int] | None) -> None:
        self.columns = columns

    def logits(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._logits(take_inputs(values, rows, self.columns))

    @abstractmethod
    def _logits(self, inputs: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def to_onnx(self) -> onnx.ModelProto:
        """A graph from "inputs", which holds the selected columns only, to "logits"."""


class _FittedNetwork(FittedStage):
    def __init__(
        self, network: Network, shape: tuple[int, ...], columns: list[int] | None, device: str
    ) -> None:
        super().__init__(columns)
        self._network, self._shape, self._device = network.to(device).eval(), shape, device

    def _logits(self, inputs: np.ndarray) -> np.ndarray:
        # Full float32, as in the exported model: TF32 would be off by about 1e-3.
        with torch.inference_mode(), torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
            return self._network(torch.from_numpy(inputs).to(self._device)).cpu().numpy()

    def to_onnx(self) -> onnx.ModelProto:
        return trace_network(self._network, self._shape)


class FittedClassifier(FittedStage):
    def __init__(self, graph: bytes, origin: Path, columns: list[int] | None) -> None:
        super().__init__(columns)
        self._graph, self._session = graph, open_session(graph, origin)

    def _logits(self, inputs: np.ndarray) -> np.ndarray:
        return self._session.run(["logits"], {"inputs": inputs})[0]

    def to_onnx(self) -> onnx.ModelProto:
        return onnx.load_from_string(self._graph)


def _input_shape(run: Run, columns: list[int] | None) -> tuple[int, ...]:
    if isinstance(run.config.features, BeatTensor):
        leads, tensor = len(run.facts.preprocessing.leads), run.config.features
        return leads, tensor.bands, tensor.shape(leads)[1]
    return (len(columns or ()),)


def _read_done(run: Run, fold: int, stage: Stage) -> dict[str, Any]:
    path = run.stage_folder(fold, stage) / _DONE
    remedy = (
        _REMEDY if path.exists() else f"Finish the run: mi-dl train --out {run.folder} --resume"
    )
    return read_document(path, FORMAT_VERSION, remedy)


def stage_history(run: Run, fold: int, stage: Stage) -> list[dict[str, float]]:
    return _read_done(run, fold, stage).get("history", [])


def open_stage(run: Run, fold: int, stage: Stage, device: str = "cpu") -> FittedStage:
    folder, model = run.stage_folder(fold, stage), run.config.model
    done = _read_done(run, fold, stage)
    columns = done.get("columns")
    if not isinstance(model, NetworkSettings):
        path = folder / _CLASSIFIER
        graph = path.read_bytes() if path.is_file() else b""
        if hashlib.sha256(graph).hexdigest() != done.get("sha256"):
            raise StorageError(f"{path}: damaged or missing. {_REMEDY}")
        return FittedClassifier(graph, path, columns)

    path, shape = folder / _CHECKPOINT, _input_shape(run, columns)
    weights = network_weights(read_checkpoint(path))
    network = model.build(shape, class_count(stage, run.facts.sites), n_side=0)
    try:
        network.load_state_dict(
            {k: v for k, v in weights.items() if not k.startswith("side_head.")}
        )
    except RuntimeError as error:
        raise StorageError(f"{path}: does not fit {run.config_path}. {_REMEDY}") from error
    return _FittedNetwork(network, shape, columns, device)


def _starting_weights(run: Run, task: Task, pretrained: Mapping[str, Weights]) -> Weights:
    if task.stage in pretrained:
        return pretrained[task.stage]
    if task.stage == "localization" and run.config.trainer.warm_start:
        detector = read_checkpoint(run.stage_folder(task.fold, "detection") / _CHECKPOINT)
        weights = {k: v for k, v in network_weights(detector).items() if not k.startswith("head.")}
        if n_sites := task.sites.shape[1]:
            # The detector has learned the sites on the side, and that layer becomes the head.
            side = {k: v for k, v in weights.items() if k.startswith("side_head.")}
            weights |= {k.removeprefix("side_"): v[:n_sites] for k, v in side.items()}
        return weights
    return {}


def _load_all_but_heads(network: Network, weights: Weights, run: Run) -> None:
    """A weight that is missing would otherwise stay random, and nobody would know."""
    for name, parameter in network.named_parameters():
        optional = name not in weights and name.startswith(("head.", "side_head."))
        if not optional and (name not in weights or weights[name].shape != parameter.shape):
            raise StorageError(
                f"{run.config.trainer.init_from or run.folder}: has no fitting weight {name}. "
                "Start from a model that `mi-dl export` wrote and nothing has rewritten."
            )
    network.load_state_dict(weights, strict=False)


def _fit_network(
    run: Run,
    model: NetworkSettings,
    data: BeatDataModule,
    cluster: Cluster,
    pretrained: Mapping[str, Weights],
) -> list[dict[str, float]]:
    config, task, rows = run.config, data.task, data.prepared.rows
    path, epochs = (
        run.stage_folder(task.fold, task.stage) / _CHECKPOINT,
        config.trainer.epochs(task.stage),
    )
    history: list[dict[str, float]] = cluster.on_main(
        lambda: read_checkpoint(path)["history"] if path.exists() else []
    )
    if len(history) >= epochs:
        return history
    if history:
        logger.info("Resuming fold %d %s after epoch %d.", task.fold, task.stage, len(history))

    seed_torch(config.trainer.seed, task.fold, task.targets.shape[1])
    n_side = task.sites.shape[1] + task.statements.shape[1]
    network = model.build(_input_shape(run, task.columns), task.targets.shape[1], n_side)
    if task.columns is not None:
        network.adapt(torch.from_numpy(take_inputs(rows.values, task.training_rows, task.columns)))
    if start := _starting_weights(run, task, pretrained):
        _load_all_but_heads(network, start, run)
    weights = class_weights(
        task.targets[rows.records[task.training_rows]], config.trainer.class_weighting
    )
    module = StageModule(network, config, task.fold, task.stage, weights)

    board = TensorBoardLogger(
        run.folder / "tensorboard", f"fold-{task.fold}", task.stage, default_hp_metric=False
    )
    trainer = Trainer(
        **cluster.trainer_arguments(SafeCheckpointIO()),
        max_epochs=epochs,
        callbacks=[EveryEpoch(path), EpochProgress(task.stage)],
        logger=board,
        default_root_dir=run.folder,
        limit_val_batches=None if len(task.validation_rows) else 0,
        num_sanity_val_steps=0,
        log_every_n_steps=1,
        use_distributed_sampler=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    with writing(run.folder):
        for warning in run.facts.warnings:
            board.experiment.add_text("warning", warning)
        trainer.fit(module, datamodule=data, ckpt_path=path if history else None, weights_only=True)
    return module.history


def fit_stage(
    run: Run,
    data: BeatDataModule,
    fold: int,
    stage: Stage,
    cluster: Cluster,
    pretrained: Mapping[str, Weights],
) -> bool:
    """Do what is left of this stage, and return whether there was anything."""
    folder, model = run.stage_folder(fold, stage), run.config.model
    artefact = folder / (_CHECKPOINT if isinstance(model, NetworkSettings) else _CLASSIFIER)
    if cluster.on_main(lambda: (folder / _DONE).exists() and artefact.exists()):
        return False
    task, rows = data.select(fold, stage), data.prepared.rows
    done: dict[str, Any] = {"columns": task.columns}
    if isinstance(model, NetworkSettings):
        done["history"] = _fit_network(run, model, data, cluster, pretrained)
    else:

        def fit_classifier() -> str:
            inputs = take_inputs(rows.values, task.training_rows, task.columns)
            labels = task.targets[rows.records[task.training_rows]].argmax(axis=1)
            logger.info("fold %d %s: fitting %s to %d rows", fold, stage, model.name, len(labels))
            graph = model.fit(inputs, labels, task.targets.shape[1], run.config.trainer.seed)
            content = graph.SerializeToString()
            write_bytes(artefact, content)
            return hashlib.sha256(content).hexdigest()

        done["sha256"] = cluster.on_main(fit_classifier)
    cluster.on_main(lambda: write_document(folder / _DONE, FORMAT_VERSION, done))
    return True
