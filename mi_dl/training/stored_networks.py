"""Trained networks as plain modules again, from a run, a checkpoint or a model folder."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx import numpy_helper
from torch import nn

from mi_dl.config.loading import build_section
from mi_dl.errors import StorageError, UsageError
from mi_dl.features.base import BeatTensor
from mi_dl.features.registry import from_section
from mi_dl.features.shapes import bands_in, tensor_shape
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import Recorder
from mi_dl.inference.bundle import GRAPH, Bundle, find_model, open_session
from mi_dl.models.network import SIDE_HEAD, NetworkSettings, NetworkShape
from mi_dl.models.registry import MODELS, NETWORKS
from mi_dl.targets.infarction import MI, findings_target
from mi_dl.targets.stages import JOINT, Stage, chosen_stage, stages_of
from mi_dl.training.checkpoints import BEST, LAST, network_weights, read_checkpoint
from mi_dl.training.old_checkpoints import upgraded_checkpoint
from mi_dl.training.run_folder import STAGE_REMEDY, Run

Weights = Mapping[str, torch.Tensor]


def with_side_rows(weights: Weights, rows: Sequence[int]) -> Weights:
    """Of the auxiliary head, only these rows are kept."""
    side = {key: own[list(rows)] for key, own in weights.items() if key.startswith(SIDE_HEAD)}
    rest = {key: own for key, own in weights.items() if key not in side}
    return rest | side if rows else rest


def kept_checkpoint(run: Run, fold: int, stage: Stage) -> Path:
    """The checkpoint whose weights a finished stage stands for."""
    name = BEST if run.finished_stage(fold, stage).get("best_epoch") else LAST
    return run.stage_folder(fold, stage) / name


def _network_settings(run: Run) -> NetworkSettings:
    if not isinstance(run.config.model, NetworkSettings):
        raise UsageError(f"{run.folder}: holds a {run.config.model.name}, which is no network.")
    return run.config.model


def network_of_run(run: Run, fold: int, stage: Stage, side_rows: Sequence[int] = ()) -> nn.Module:
    """Of the auxiliary head, only `side_rows` are kept."""
    settings, path = _network_settings(run), kept_checkpoint(run, fold, stage)
    weights = network_weights(read_checkpoint(path))
    shape = run.config.network_shape(stage, run.finished_stage(fold, stage)["columns"])
    network = settings.build(replace(shape, side=len(side_rows)))
    try:
        network.load_state_dict(
            with_side_rows(weights, side_rows) if settings.has_side_head else weights
        )
    except RuntimeError as error:
        raise StorageError(f"{path}: does not fit {run.config_path}. {STAGE_REMEDY}") from error
    return network


def network_for_checkpoint(path: Path, checkpoint: Mapping[str, Any]) -> nn.Module:
    """An untrained network that the checkpoint's weights fit. Nothing is imported for it."""
    described = upgraded_checkpoint(path, checkpoint)["network"]
    name, arguments = described["class"], described["arguments"]
    if arguments is None or name not in NETWORKS:
        raise UsageError(
            f"{path}: holds the weights of a {name}, which is not one of mi_dl.models. Build one "
            f"and pass it: load_from_checkpoint(path, network={name}(...))."
        )
    return NETWORKS[name](**arguments)


def exported_stages(bundle: Bundle) -> tuple[dict[str, Stage], dict[str, Weights]]:
    """Its stages, and their weights under the names of the state dict, which export keeps."""
    if len(bundle.description.folds) > 1:
        raise UsageError(
            f"{bundle.folder}: is the mean of several folds, and not one network. Take one fold, "
            "from its run or as `mi-dl export RUN --fold N` writes it."
        )
    bundle.check()  # which also refuses a graph whose weights lie in other files
    tensors: dict[str, dict[str, onnx.TensorProto]] = {}
    for tensor in onnx.load_from_string(bundle.read(GRAPH)).graph.initializer:
        stage, _, name = tensor.name.partition("/")
        if tensor.data_location == onnx.TensorProto.DEFAULT:
            tensors.setdefault(stage, {})[name] = tensor
    about, stages, weights = bundle.description, {}, dict[str, Weights]()
    for own in stages_of(about.outputs, joint=JOINT in tensors):
        stages[own.name] = own.with_heads([findings_target(about.findings)] * (MI in own.targets))
        stored = tensors.get(own.name, {}).items()
        weights[own.name] = {key: torch.tensor(numpy_helper.to_array(one)) for key, one in stored}
    return stages, weights


def exported_columns(bundle: Bundle, stages: Iterable[str]) -> dict[str, list[int]]:
    """The features that each stage has selected, which only the graph holds; none for tensors."""
    if bundle.description.input != "features":
        return {}
    graph, recorder = onnx.load_from_string(bundle.read(GRAPH)).graph, Recorder("columns")
    recorder.include(graph)
    outputs = {name: recorder.input(f"{name}/inputs").info() for name in stages}
    probe = make_model(recorder.finish(graph.input, list(outputs.values())))
    session = open_session(probe.SerializeToString(), bundle.folder / GRAPH)
    (given,) = session.get_inputs()
    taken = session.run(None, {given.name: np.arange(given.shape[1], dtype=np.float32)[None]})
    return {name: own[0].astype(int).tolist() for name, own in zip(outputs, taken, strict=True)}


def _section(section: str, settings: type[Any], stored: Mapping[str, Any]) -> Any:
    values = {f"{section}.{key}": value for key, value in stored.items() if key != "name"}
    return build_section(section, settings, values)


def _network_of_model(bundle: Bundle, stage: str | None) -> nn.Module:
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
    stages, by_stage = exported_stages(bundle)
    chosen = chosen_stage(stage, list(stages), bundle.folder)
    weights = by_stage[chosen]

    shape = NetworkShape((len(weights.get("mean", ())),), len(stages[chosen].target.classes))
    features = from_section(description.features)
    if isinstance(features, BeatTensor):
        inputs = description.transformed_shape or tensor_shape(description.preprocessing, features)
        bands = bands_in(inputs, description.preprocessing, features)
        shape = replace(shape, inputs=inputs, bands=bands, covariates=len(description.covariates))
    network = settings.build(shape)
    state = network.state_dict()
    for key, value in state.items():
        # The graph has no use for the count of batches that a normalisation has seen.
        if value.is_floating_point() and (key not in weights or weights[key].shape != value.shape):
            raise StorageError(f"{bundle.folder}: has no fitting weight {key}. Export it again.")
    network.load_state_dict({key: weights.get(key, value) for key, value in state.items()})
    return network


def load_network(
    source: str | Path, stage: str | None = None, *, fold: int = 1, trust_code: bool = False
) -> nn.Module:
    """Load a trained network as a plain `nn.Module`, to take embeddings or to train it further.

    The network takes the preprocessed inputs of the config that it was trained with, which a
    `BeatDataModule` of that config gives. Its logits are not calibrated. For calibrated
    probabilities from a recording, use `Predictor` instead.

    Args:
        source: The folder of a training run, a model folder, or the name of a
            [pretrained model](model-card.md).
        stage: The name of the target whose network to load, by default the first target. For
            myocardial infarction the stages are "detection", which is the default, and
            "localization", or "joint" for a model that has one network for both.
        fold: The fold of a k-fold run, counted from 1.
        trust_code: Whether to import the network class that a run names. Only a run with your own
            network needs this. Importing runs code, so set it only if you trust the run.

    Returns:
        The network, on the CPU and in eval mode. Call its `train()` before you train it further.

    Raises:
        MiDlError: The source is missing or damaged, holds no such stage or fold, holds a
            classifier that is not a network, or needs `trust_code`.

    Examples:
        >>> import mi_dl
        >>> network = mi_dl.load_network("resnet", stage="detection")
        >>> data = mi_dl.BeatDataModule.from_config("resnet", {"data.root": "demo/data"})
        >>> inputs, targets = data.dataset("test")[:2]
        >>> network(inputs).shape
        torch.Size([2, 2])
        >>> network.embed(inputs).shape == (2, network.embedding_size)
        True
    """
    run = Run(Path(source), trust_code)
    # Random first weights are replaced at once, and must not use up the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        if run.exists:
            stages = {own.name: own for own in run.stages}
            chosen = stages[chosen_stage(stage, list(stages), run.folder)]
            run.check_fold(fold)
            return network_of_run(run, fold, chosen).eval()
        if fold != 1:
            raise UsageError(
                f"{source}: a model holds one fold only. Give the run for fold {fold}."
            )
        return _network_of_model(Bundle(find_model(source)), stage).eval()
