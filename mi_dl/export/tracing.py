"""A torch network as an ONNX graph."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from onnx import GraphProto, ModelProto, inliner
from torch import nn

from mi_dl.features.covariates import COVARIATES
from mi_dl.graphs.files import OPSET
from mi_dl.models.network import NetworkShape, WithSideLogits
from mi_dl.training.library_warnings import quiet_libraries


@contextmanager
def _readable_cudnn_flags() -> Iterator[None]:
    """The tracer reads `allow_tf32`, which raises once a caller has set an `fp32_precision`."""
    cudnn: Any = torch.backends.cudnn
    before = cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision
    try:
        _ = cudnn.allow_tf32
    except RuntimeError:
        cudnn.allow_tf32 = True
    try:
        yield
    finally:
        cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision = before


def trace_network(network: nn.Module, shape: NetworkShape) -> ModelProto:
    """From "inputs" (batch, ...) and any "covariates" to "logits".

    The graph is left unoptimised so that its weights keep their names and values, which lets a
    model be fine-tuned from its ONNX file. onnxruntime optimises it when it loads.
    """
    device = next((one.device for one in network.parameters()), "cpu")
    examples, batch = [one.to(device) for one in shape.trial_inputs(2)], torch.export.Dim("n")
    with quiet_libraries(), _readable_cudnn_flags():
        program = torch.onnx.export(
            network,
            tuple(examples),
            input_names=["inputs", COVARIATES][: len(examples)],
            output_names=["logits"],
            dynamic_shapes=({0: batch}, {0: torch.export.Dim.AUTO})[: len(examples)],
            opset_version=OPSET,
            dynamo=True,
            optimize=False,
            verbose=False,
        )
    assert program is not None
    model = inliner.inline_local_functions(program.model_proto)
    _drop_notes(model.graph)
    if isinstance(network, WithSideLogits):
        _unwrap_weight_names(model.graph)
    return model


def _unwrap_weight_names(graph: GraphProto) -> None:
    for tensor in graph.initializer:
        tensor.name = tensor.name.removeprefix("network.")
    for node in graph.node:
        node.input[:] = [name.removeprefix("network.") for name in node.input]


def _drop_notes(graph: GraphProto) -> None:
    """The tracer notes stack traces, and with them this machine's paths."""
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del part.metadata_props[:]
        part.ClearField("doc_string")
    del graph.value_info[:]
    for attribute in (attribute for node in graph.node for attribute in node.attribute):
        if attribute.HasField("g"):
            _drop_notes(attribute.g)
