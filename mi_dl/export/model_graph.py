"""One ONNX graph for a whole model: representation, stages and calibration."""

from collections.abc import Sequence

import numpy as np
import onnx
from onnx import compose

from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.export.tracing import trace_network
from mi_dl.features.base import BeatTensor
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import INT, Recorder, Value, where
from mi_dl.inference.bundle import FORMAT_VERSION, tensor_of
from mi_dl.inference.description import Description
from mi_dl.records.lead_sets import ALL_LIMBS, CHEST_BITS, CHEST_SETS, LIMBS
from mi_dl.targets.kinds import BINARY
from mi_dl.targets.lead_set_table import by_lead_set
from mi_dl.targets.target import Target
from mi_dl.training.fitted_stage import FittedClassifier, FittedNetwork
from mi_dl.training.fold_model import FoldModel


def _add_stage(name: str, stage: FittedNetwork | FittedClassifier, inputs: Value) -> Value:
    """The stage's weights are named "<stage>/<name in the state dict>"."""
    if isinstance(stage, FittedNetwork):
        own = trace_network(stage.network, stage.input_shape)
    else:
        own = onnx.load_from_string(stage.graph)
    (inputs if stage.columns is None else inputs.take(stage.columns, 1)).named(f"{name}/inputs")
    inputs.recorder.include(compose.add_prefix(own, f"{name}/", inplace=True).graph)
    return inputs.recorder.input(f"{name}/logits")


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
    model: FoldModel, prefix: str, inputs: Value, lead_set: Value | None, outputs: Sequence[Target]
) -> list[Value]:
    """Of each of the `outputs`, which may have fewer findings than this fold has."""
    scores: dict[str, Value] = {}
    for fitted in model.stages:
        logits = _add_stage(prefix + fitted.stage.name, fitted, inputs)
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
    features, leads = models[0].config.features, description.preprocessing.leads
    recorder = Recorder("mi_dl")
    source = inputs = recorder.input(description.input)
    if description.input == "strips":
        given = source.info(["n", len(leads), description.preprocessing.strip_length])
    elif isinstance(features, BeatTensor):
        given = source.info(["n", len(leads), BEAT_LENGTH])
        inputs = features.transform_in_graph(source, len(leads))
    else:
        given = source.info(["n", len(features.names(leads))])

    several = len(models) > 1
    lead_set = _lead_set_number(source) if description.preprocessing.any_leads else None
    folds = [
        _fold_probabilities(
            one, f"fold-{one.fold}/" * several, inputs, lead_set, description.outputs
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
    result = make_model(recorder.finish([given], outputs, unlisted), about)
    onnx.checker.check_model(result)
    return result
