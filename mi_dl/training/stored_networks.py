"""Trained networks as plain modules again, from a run, a checkpoint or a model folder."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import onnx
import torch
from onnx import numpy_helper
from torch import nn

from mi_dl.batches.targets import class_names
from mi_dl.batches.task import network_shape
from mi_dl.config.loading import build_section
from mi_dl.errors import StorageError, UsageError
from mi_dl.features.base import BeatTensor, Stage
from mi_dl.features.registry import representation_class
from mi_dl.features.shapes import tensor_shape
from mi_dl.inference.bundle import GRAPH, Bundle, find_model
from mi_dl.models.network import SIDE_HEAD, NetworkSettings, NetworkShape
from mi_dl.models.registry import MODELS, NETWORKS
from mi_dl.training.checkpoints import BEST, LAST, network_weights, read_checkpoint
from mi_dl.training.run_folder import STAGE_REMEDY, Run

Weights = Mapping[str, torch.Tensor]


def stage_shape(run: Run, stage: Stage, columns: list[int] | None) -> NetworkShape:
    classes = class_names(stage, run.facts.sites)
    return network_shape(run.config, len(columns or ()), len(classes))


def kept_checkpoint(run: Run, fold: int, stage: Stage) -> Path:
    """The checkpoint whose weights a finished stage stands for."""
    name = BEST if run.finished_stage(fold, stage).get("best_epoch") else LAST
    return run.stage_folder(fold, stage) / name


def _network_settings(run: Run) -> NetworkSettings:
    if not isinstance(run.config.model, NetworkSettings):
        raise UsageError(f"{run.folder}: holds a {run.config.model.name}, which is no network.")
    return run.config.model


def network_of_run(run: Run, fold: int, stage: Stage, side_rows: Sequence[int] = ()) -> nn.Module:
    """Of the side head, only `side_rows` are kept."""
    settings, path = _network_settings(run), kept_checkpoint(run, fold, stage)
    weights = network_weights(read_checkpoint(path))
    shape = stage_shape(run, stage, run.finished_stage(fold, stage)["columns"])
    network = settings.build(replace(shape, side=len(side_rows)))
    if settings.has_side_head:
        side = {key: weights.pop(key) for key in list(weights) if key.startswith(SIDE_HEAD)}
        weights |= {key: rows[list(side_rows)] for key, rows in side.items() if side_rows}
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise StorageError(f"{path}: does not fit {run.config_path}. {STAGE_REMEDY}") from error
    return network


def network_for_checkpoint(path: Path, checkpoint: Mapping[str, Any]) -> nn.Module:
    """An untrained network that the checkpoint's weights fit. Nothing is imported for it."""
    if "network" not in checkpoint:
        return _network_for_format_1(path, network_weights(checkpoint))
    name, arguments = checkpoint["network"]["class"], checkpoint["network"]["arguments"]
    if arguments is None or name not in NETWORKS:
        raise UsageError(
            f"{path}: holds the weights of a {name}, which is not one of mi_dl.models. Build one "
            f"and pass it: load_from_checkpoint(path, network={name}(...))."
        )
    return NETWORKS[name](**arguments)


def _network_for_format_1(path: Path, weights: Weights) -> nn.Module:
    """Such a checkpoint does not describe its network, but the run around it does."""
    folder = path.absolute().parent
    run = Run(folder.parent.parent)
    stage = next((stage for stage in get_args(Stage) if stage == folder.name), None)
    if not (run.exists and stage):
        raise UsageError(
            f"{path}: does not say which network it holds. Leave it in its run folder, or build "
            "the network and pass it as network=..."
        )
    shape = network_shape(
        run.config,
        n_features=len(weights.get("mean", ())),
        classes=len(class_names(stage, run.facts.sites)),
        side=len(weights.get(f"{SIDE_HEAD}0.bias", ())),
    )
    return _network_settings(run).build(shape)


def exported_weights(bundle: Bundle) -> dict[str, dict[str, torch.Tensor]]:
    """By stage and by their names in the state dict, which export keeps."""
    if len(bundle.description.folds) > 1:
        raise UsageError(
            f"{bundle.folder}: is the mean of several folds, and not one network. Take one fold, "
            "from its run or as `mi-dl export RUN --fold N` writes it."
        )
    bundle.check()  # which also refuses a graph whose weights lie in other files
    weights: dict[str, dict[str, torch.Tensor]] = {}
    for tensor in onnx.load_from_string(bundle.read(GRAPH)).graph.initializer:
        stage, _, name = tensor.name.partition("/")
        if stage in get_args(Stage) and tensor.data_location == onnx.TensorProto.DEFAULT:
            weights.setdefault(stage, {})[name] = torch.tensor(numpy_helper.to_array(tensor))
    return weights


def _section(section: str, settings: type[Any], stored: Mapping[str, Any]) -> Any:
    values = {f"{section}.{key}": value for key, value in stored.items() if key != "name"}
    return build_section(section, settings, values)


def _network_of_model(bundle: Bundle, stage: Stage) -> nn.Module:
    description = bundle.description
    name = str(description.model.get("name"))
    if name not in MODELS:
        raise UsageError(
            f"{bundle.folder}: holds a {name}, and a model folder never imports anything. Load "
            "the run that it came from, with trust_code=True."
        )
    settings = _section("model", MODELS[name], description.model)
    if not isinstance(settings, NetworkSettings):
        raise UsageError(f"{bundle.folder}: holds a {name}, which is no network.")
    by_stage = exported_weights(bundle)
    _check_stage(bundle.folder, stage, tuple(by_stage))
    weights = by_stage[stage]

    shape = NetworkShape(
        (len(weights.get("mean", ())),), len(class_names(stage, description.sites))
    )
    stored = description.features
    features = _section("features", representation_class(stored["name"]), stored)
    if isinstance(features, BeatTensor):
        inputs = tensor_shape(description.preprocessing, features)
        shape = replace(shape, inputs=inputs, bands=features.bands)
    network = settings.build(shape)
    state = network.state_dict()
    for key, value in state.items():
        # The graph has no use for the count of batches that a normalisation has seen.
        if value.is_floating_point() and (key not in weights or weights[key].shape != value.shape):
            raise StorageError(f"{bundle.folder}: has no fitting weight {key}. Export it again.")
    network.load_state_dict({key: weights.get(key, value) for key, value in state.items()})
    return network


def _check_stage(folder: Path, stage: str, stages: tuple[str, ...]) -> None:
    if stage not in stages:
        raise UsageError(f"{folder}: has no stage {stage!r}. Choose from: {', '.join(stages)}.")


def load_network(
    source: str | Path, stage: Stage = "detection", *, fold: int = 1, trust_code: bool = False
) -> nn.Module:
    """Return one stage's trained network, on the CPU and in eval mode. Its logits are uncalibrated.

    Args:
        source: a run, a model folder, or the name of a shipped model.
        stage: "detection", "localization", or "joint" for a single network.
        fold: of a k-fold run.
        trust_code: import the class that a run names. That runs its code.
    """
    run = Run(Path(source), trust_code)
    # Random first weights are replaced at once, and must not use up the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        if run.exists:
            _check_stage(run.folder, stage, run.stages)
            run.check_fold(fold)
            return network_of_run(run, fold, stage).eval()
        if fold != 1:
            raise UsageError(
                f"{source}: a model holds one fold only. Give the run for fold {fold}."
            )
        return _network_of_model(Bundle(find_model(source)), stage).eval()
