"""One ONNX graph for a whole fold: representation, stages and calibration."""

import json

import numpy as np
import onnx
from onnx import compose, helper

from mi_dl.about import __version__
from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.export.tracing import trace_network
from mi_dl.features.base import BeatTensor
from mi_dl.features.graph import IR_VERSION, OPSET, GraphBuilder, tensor_info
from mi_dl.inference.bundle import FORMAT_VERSION, Description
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
    infarcts = op("Slice", first, [1], [np.iinfo(np.int32).max], [1])
    log_odds = op(
        "Sub", op("ReduceLogSumExp", infarcts, [1], keepdims=0), op("Gather", first, 0, axis=1)
    )
    calibration = model.run.calibration(model.fold)
    scaled = op("Add", op("Mul", log_odds, calibration.mi_scale), calibration.mi_bias)
    # Some runtimes' Sigmoid is an approximation that can stray just outside 0-1.
    probability = op("Clip", op("Sigmoid", scaled), 0.0, 1.0, output="mi_probability")
    outputs = [tensor_info(probability, ["n"])]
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
