"""A graph as an ONNX file, in the oldest version of the format that holds its operators."""

import json
from collections.abc import Mapping
from typing import Any

import onnx
from onnx import helper

from mi_dl.about import __version__
from mi_dl.graphs.reductions import fold_reduction_axes

OPSET = 18
# A runtime refuses a later version than it knows, whatever the file holds.
IR_VERSION = 8
METADATA = "mi_dl"
# That of the trees and support vector machines of scikit-learn.
ML_DOMAIN, ML_OPSET = "ai.onnx.ml", 3


def make_model(graph: onnx.GraphProto, about: Mapping[str, Any] | None = None) -> onnx.ModelProto:
    """`about` becomes the metadata entry, as JSON."""
    opsets = [helper.make_opsetid("", OPSET)]
    if any(node.domain == ML_DOMAIN for node in graph.node):
        opsets.append(helper.make_opsetid(ML_DOMAIN, ML_OPSET))
    model = helper.make_model(
        graph,
        opset_imports=opsets,
        ir_version=IR_VERSION,
        producer_name="mi_dl",
        producer_version=__version__,
    )
    fold_reduction_axes(model.graph)
    if about is not None:
        helper.set_model_props(model, {METADATA: json.dumps(about)})
    return model


def about_of(model: onnx.ModelProto) -> dict[str, Any]:
    """What `make_model` was given."""
    return next((json.loads(one.value) for one in model.metadata_props if one.key == METADATA), {})


def made_portable(content: bytes) -> bytes:
    """A stored graph as `make_model` would write it today, which computes the same."""
    model = onnx.load_from_string(content)
    fold_reduction_axes(model.graph)
    # Earlier releases declared version 10, and used nothing of it.
    if all(own.version <= OPSET for own in model.opset_import):
        model.ir_version = min(model.ir_version, IR_VERSION)
    return model.SerializeToString()
