"""One ONNX graph for a whole model: representation, stages and calibration."""

from collections.abc import Sequence

import numpy as np
import onnx
from onnx import compose

from mi_dl.batches.targets import class_names
from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.evaluation.calibration import Calibration
from mi_dl.export.tracing import trace_network
from mi_dl.features.base import BeatTensor
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import INT, Recorder, Value, concatenate, where
from mi_dl.inference.bundle import FINDINGS, FORMAT_VERSION, Description
from mi_dl.records.lead_sets import ALL_LIMBS, CHEST_BITS, CHEST_SETS, LIMBS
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


def _scale_and_bias(model: FoldModel, calibration: Calibration, beats: Value) -> list[Value]:
    """Of MI and each finding; for a model of any leads, those that suit each row's leads."""
    constant = beats.recorder.value
    if table := model.lead_sets:
        number = _lead_set_number(beats)
        return [constant(part).take(number) for part in (table.scales, table.biases)]
    return [constant(part) for part in calibration.scales_and_biases.T]


def _fold_probabilities(
    model: FoldModel, prefix: str, source: Value, inputs: Value, description: Description
) -> list[Value]:
    """Of MI and then of the description's findings; and of the sites, if there are any."""
    calibration = model.calibration
    assert calibration is not None
    first, *rest = (_add_stage(prefix + name, one, inputs) for name, one in model.stages.items())
    classes = len(class_names(next(iter(model.stages)), description.sites))
    infarcts = first[:, 1:classes]
    any_infarct = infarcts.reduce("LogSumExp", 1, keepdims=True) if classes > 2 else infarcts
    log_odds = any_infarct - first[:, :1]
    if model.findings:
        log_odds = concatenate([log_odds, first[:, classes : classes + len(model.findings)]], 1)
    scale, bias = _scale_and_bias(model, calibration, source)
    probabilities = (log_odds * scale + bias).op("Sigmoid")
    if model.findings != description.findings:
        probabilities = probabilities.take(
            [0, *(1 + n for n in model.places(description.findings))], 1
        )
    if not description.sites:
        return [probabilities]
    logits = (rest[0] if rest else infarcts) * calibration.site_scale + calibration.site_bias
    return [probabilities, logits.op("Softmax")]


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
    folds = [
        _fold_probabilities(model, f"fold-{model.fold}/" * several, source, inputs, description)
        for model in models
    ]
    probabilities, *sites = (
        sum(others, first) / len(models) if others else first
        for first, *others in zip(*folds, strict=True)
    )
    # Some runtimes' Sigmoid is an approximation that can stray just outside 0-1.
    probabilities = probabilities.op("Clip", 0.0, 1.0)
    outputs = [probabilities[:, 0].named("mi_probability").info(["n"])]
    outputs += [
        one.named("site_probabilities").info(["n", len(description.sites)]) for one in sites
    ]
    unlisted = [probabilities[:, 1:].named(FINDINGS)] if description.findings else []

    about = {"format_version": FORMAT_VERSION, **description.to_json()}
    result = make_model(recorder.finish([given], outputs, unlisted), about)
    onnx.checker.check_model(result)
    return result
