"""One ONNX graph for a whole fold: representation, stages and calibration."""

import json

import numpy as np
import onnx
from onnx import compose, helper

from mi_dl.about import __version__
from mi_dl.batches.targets import class_names
from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.export.tracing import trace_network
from mi_dl.features.base import BeatTensor
from mi_dl.features.graph import IR_VERSION, OPSET, GraphBuilder, tensor_info
from mi_dl.inference.bundle import FINDINGS, FORMAT_VERSION, Description
from mi_dl.records.lead_sets import ALL_LIMBS, CHEST_BITS, CHEST_SETS, LIMBS
from mi_dl.training.fitted_stage import FittedClassifier, FittedNetwork
from mi_dl.training.fold_model import FoldModel


def _add_stage(
    graph: GraphBuilder, name: str, stage: FittedNetwork | FittedClassifier, inputs: str
) -> str:
    """The stage's weights are named "<stage>/<name in the state dict>"."""
    if isinstance(stage, FittedNetwork):
        own = trace_network(stage.network, stage.input_shape)
    else:
        own = onnx.load_from_string(stage.graph)
    part = compose.add_prefix(own, f"{name}/").graph
    if stage.columns is None:
        graph.op("Identity", inputs, output=f"{name}/inputs")
    else:
        graph.op("Gather", inputs, stage.columns, axis=1, output=f"{name}/inputs")
    graph.nodes.extend(part.node)
    graph.constants.extend(part.initializer)
    return f"{name}/logits"


def _lead_set_number(graph: GraphBuilder, beats: str) -> str:
    """As `records.lead_sets.set_numbers`, where a lead of zeros is missing."""
    op = graph.op
    present = op("Sign", op("ReduceMax", op("Abs", beats), [2], keepdims=0))
    limbs = op("Slice", present, [0], [LIMBS], [1])
    chest = op("Slice", present, [LIMBS], [LIMBS + len(CHEST_BITS)], [1])
    several = op("Greater", op("ReduceSum", limbs, [1], keepdims=0), 1.0)
    state = op("Where", several, float(ALL_LIMBS), op("MatMul", limbs, np.arange(1.0, LIMBS + 1)))
    number = op("Add", op("Mul", state, float(CHEST_SETS)), op("MatMul", chest, 1.0 * CHEST_BITS))
    return op("Cast", number, to=onnx.TensorProto.INT64)


def _scale_and_bias(graph: GraphBuilder, model: FoldModel, beats: str) -> list[str]:
    """Of MI and each finding; for a model of any leads, those that suit each row's leads."""
    if table := model.run.lead_sets(model.fold):
        number = _lead_set_number(graph, beats)
        return [graph.op("Gather", part, number) for part in (table.scales, table.biases)]
    calibration = model.run.calibration(model.fold)
    pairs = [(calibration.mi_scale, calibration.mi_bias), *calibration.findings.values()]
    return [graph.constant(part) for part in np.transpose(pairs)]


def build_graph(model: FoldModel, description: Description) -> onnx.ModelProto:
    features, leads = model.run.config.features, description.preprocessing.leads
    graph = GraphBuilder("mi_dl")
    op = graph.op
    if isinstance(features, BeatTensor):
        source = tensor_info(description.input, ["n", len(leads), BEAT_LENGTH])
        inputs = features.transform_in_graph(graph, source.name, len(leads))
    else:
        source = tensor_info(description.input, ["n", len(features.names(leads))])
        inputs = source.name

    first, *rest = (_add_stage(graph, name, stage, inputs) for name, stage in model.stages.items())
    classes = len(class_names(model.run.stages[0], description.sites))
    infarcts = op("Slice", first, [1], [classes], [1])
    log_odds = op("Sub", op("ReduceLogSumExp", infarcts, [1]), op("Slice", first, [0], [1], [1]))
    if model.findings:
        findings = op("Slice", first, [classes], [classes + len(model.findings)], [1])
        log_odds = op("Concat", log_odds, findings, axis=1)
    calibration = model.run.calibration(model.fold)
    scale, bias = _scale_and_bias(graph, model, source.name)
    # Some runtimes' Sigmoid is an approximation that can stray just outside 0-1.
    probabilities = op("Clip", op("Sigmoid", op("Add", op("Mul", log_odds, scale), bias)), 0.0, 1.0)
    outputs = [tensor_info(op("Gather", probabilities, 0, axis=1, output="mi_probability"), ["n"])]
    if model.findings:
        op("Slice", probabilities, [1], [1 + len(model.findings)], [1], output=FINDINGS)
    if description.sites:
        scaled = op("Mul", rest[0] if rest else infarcts, calibration.site_scale)
        sites = op("Softmax", op("Add", scaled, calibration.site_bias), output="site_probabilities")
        outputs.append(tensor_info(sites, ["n", len(description.sites)]))

    result = helper.make_model(
        graph.build([source], outputs),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="mi_dl",
        producer_version=__version__,
    )
    metadata = {"format_version": FORMAT_VERSION, **description.to_json()}
    helper.set_model_props(result, {"mi_dl": json.dumps(metadata)})
    onnx.checker.check_model(result)
    return result
