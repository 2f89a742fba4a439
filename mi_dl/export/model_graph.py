"""One ONNX graph for a whole model: representation, stages and calibration."""

from collections.abc import Sequence

import numpy as np
import onnx
from onnx import compose

from mi_dl.config.settings import Config
from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.export.tracing import trace_network
from mi_dl.features.base import BeatTensor
from mi_dl.features.covariates import COVARIATES, stand_ins
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import BOOL, INT, Recorder, Value, where
from mi_dl.inference.bundle import FORMAT_VERSION, TRANSFORMS, tensor_of
from mi_dl.inference.description import Description
from mi_dl.models.network import NetworkShape
from mi_dl.records.lead_sets import ALL_LIMBS, CHEST_BITS, CHEST_SETS, LIMBS
from mi_dl.targets.kinds import BINARY
from mi_dl.targets.lead_set_table import by_lead_set
from mi_dl.targets.target import Target
from mi_dl.training.fitted_stage import FittedClassifier, FittedNetwork
from mi_dl.training.fold_model import FoldModel


def _add_graph(name: str, model: onnx.ModelProto, inputs: Value, covariates: Value | None) -> Value:
    """Its weights are named "<name>/<name in the state dict>"."""
    inputs.named(f"{name}/inputs")
    if covariates is not None:
        covariates.named(f"{name}/{COVARIATES}")
    inputs.recorder.include(compose.add_prefix(model, f"{name}/", inplace=True).graph)
    return inputs.recorder.input(f"{name}/logits")


def _add_stage(
    name: str, stage: FittedNetwork | FittedClassifier, inputs: Value, covariates: Value | None
) -> Value:
    if isinstance(stage, FittedNetwork):
        own = trace_network(stage.network, stage.shape)
    else:
        own = onnx.load_from_string(stage.graph)
    taken = inputs if stage.columns is None else inputs.take(stage.columns, 1)
    return _add_graph(name, own, taken, covariates)


def _filled(values: Value, by_column: np.ndarray) -> Value:
    """As `features.covariates.filled`."""
    return where(values.op("IsNaN", dtype=BOOL), by_column, values)


def _network_inputs(
    config: Config, description: Description, source: Value
) -> tuple[Value, list[int]]:
    """What the stages take, and the shape that one row of `source` has."""
    features, leads = config.features, len(description.preprocessing.leads)
    if not (isinstance(features, BeatTensor) and config.tensor_shape):
        width, names = len(config.feature_names()), description.covariates
        others = np.full(width - len(names), np.nan)
        return _filled(source, np.append(others, stand_ins(names))) if names else source, [width]
    inputs, shape = source, list(config.tensor_shape)
    if description.input == "beats":
        inputs, shape = features.transform_in_graph(source, leads), [leads, BEAT_LENGTH]
    if config.transforms:
        traced = trace_network(config.build_transforms(), NetworkShape(config.tensor_shape, 0))
        inputs = _add_graph(TRANSFORMS, traced, inputs, None)
    return inputs, shape


def _lead_set_number(beats: Value) -> Value:
    """As `records.lead_sets.set_numbers`, where a lead of zeros is missing."""
    present = abs(beats).max(2).op("Sign")
    limbs, chest = present[:, :LIMBS], present[:, LIMBS : LIMBS + len(CHEST_BITS)]
    state = where(limbs.sum(1) > 1, ALL_LIMBS, limbs @ np.arange(1, LIMBS + 1))
    return (state * CHEST_SETS + chest @ CHEST_BITS).astype(INT)


def _calibrated(model: FoldModel, target: Target, scores: Value, lead_set: Value | None) -> Value:
    """For a model of any leads, with the scales and biases that suit each row's leads."""
    constant, own = scores.recorder.value, model.calibrations[target.name]
    scale, bias = constant(own.scale), constant(own.bias)
    if model.lead_sets and target in by_lead_set(model.outputs):
        own = model.lead_sets.calibration(target)
        scale, bias = constant(own.scale).take(lead_set), constant(own.bias).take(lead_set)
    return (scores * scale + bias).op(target.kind.onnx_activation)


def _fold_probabilities(
    model: FoldModel,
    prefix: str,
    inputs: Value,
    covariates: Value | None,
    lead_set: Value | None,
    outputs: Sequence[Target],
) -> list[Value]:
    """Of each of the `outputs`, which may have fewer findings than this fold has."""
    scores: dict[str, Value] = {}
    for fitted in model.stages:
        logits = _add_stage(prefix + fitted.stage.name, fitted, inputs, covariates)
        scores |= fitted.stage.scores(logits, lambda own: own.reduce("LogSumExp", 1, keepdims=True))
    own, results = {target.name: target for target in model.outputs}, []
    for output in outputs:
        target = own[output.name]
        result = _calibrated(model, target, scores[output.name], lead_set)
        places = [target.columns.index(name) for name in output.columns]
        results.append(result if target == output else result.take(places, 1))
    return results


def build_graph(models: Sequence[FoldModel], description: Description) -> onnx.ModelProto:
    """Of several folds, the mean of their probabilities."""
    recorder = Recorder("mi_dl")
    source, covariates = recorder.input(description.input), None
    inputs, shape = _network_inputs(models[0].config, description, source)
    given = [source.info(["n", *shape])]
    if names := description.second_input:
        given.append(recorder.input(COVARIATES).info(["n", len(names)]))
        covariates = _filled(recorder.input(COVARIATES), stand_ins(names))

    several = len(models) > 1
    lead_set = _lead_set_number(source) if description.preprocessing.any_leads else None
    folds = [
        _fold_probabilities(
            one, f"fold-{one.fold}/" * several, inputs, covariates, lead_set, description.outputs
        )
        for one in models
    ]
    outputs, unlisted = [], []
    for target, (first, *others) in zip(description.outputs, zip(*folds, strict=True), strict=True):
        mean = sum(others, first) / len(models) if others else first
        if target.kind.has_thresholds:
            # Some runtimes' Sigmoid is an approximation that can stray just outside 0-1.
            mean = mean.op("Clip", 0.0, 1.0)
        result = (mean[:, 0] if target.kind is BINARY else mean).named(tensor_of(target))
        if target.auxiliary is None:
            outputs.append(result.info(["n", *target.output_shape]))
        else:
            unlisted.append(result)

    about = {"format_version": FORMAT_VERSION, **description.to_json()}
    result = make_model(recorder.finish(given, outputs, unlisted), about)
    onnx.checker.check_model(result)
    return result
