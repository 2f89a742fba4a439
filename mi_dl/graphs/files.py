"""A graph as an ONNX file, in the oldest version of the format that holds its operators."""

import json
from collections.abc import Mapping
from typing import Any

import onnx
from onnx import helper

from mi_dl.about import __version__

OPSET = 18
# A runtime refuses a later version than it knows, whatever the file holds.
IR_VERSION = 8
METADATA = "mi_dl"


def make_model(graph: onnx.GraphProto, about: Mapping[str, Any] | None = None) -> onnx.ModelProto:
    """`about` becomes the metadata entry, as JSON."""
    model = helper.make_model(
        graph,
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="mi_dl",
        producer_version=__version__,
    )
    if about is not None:
        helper.set_model_props(model, {METADATA: json.dumps(about)})
    return model


def with_our_ir_version(content: bytes) -> bytes:
    """Earlier releases declared version 10, and used nothing of it."""
    model = onnx.load_from_string(content)
    if model.ir_version <= IR_VERSION or any(own.version > OPSET for own in model.opset_import):
        return content
    model.ir_version = IR_VERSION
    return model.SerializeToString()
