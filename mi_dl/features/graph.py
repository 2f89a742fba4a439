"""A small builder of ONNX graphs, for the parts of a model that are not traced from torch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

OPSET = 18
IR_VERSION = 10


def tensor_info(
    name: str, shape: Sequence[int | str] | None, dtype: int = onnx.TensorProto.FLOAT
) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, dtype, shape)


class GraphBuilder:
    """Collects nodes. A value is its name; numbers and arrays become constants where used."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def constant(self, value: Any) -> str:
        array = np.asarray(value)
        if array.dtype.kind in "fi":
            array = array.astype(np.float32 if array.dtype.kind == "f" else np.int64)
        name = f"{self.prefix}/constant{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(array, name))
        return name

    def multi_op(
        self, kind: str, inputs: Sequence[Any], outputs: Sequence[str], **attributes: Any
    ) -> None:
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        self.nodes.append(helper.make_node(kind, names, outputs, **attributes))

    def op(self, kind: str, *inputs: Any, output: str | None = None, **attributes: Any) -> str:
        output = output or f"{self.prefix}/{kind}{len(self.nodes)}"
        self.multi_op(kind, inputs, [output], **attributes)
        return output

    def build(
        self, inputs: Sequence[onnx.ValueInfoProto], outputs: Sequence[onnx.ValueInfoProto]
    ) -> onnx.GraphProto:
        return helper.make_graph(self.nodes, self.prefix, inputs, outputs, self.constants)
