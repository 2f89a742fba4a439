"""Store the axes of a graph's reductions, since TensorRT refuses axes that are computed."""

from collections.abc import Iterator, Mapping

import numpy as np
import onnx
from onnx import helper, numpy_helper

from mi_dl.graphs.values import INT, prune

# torch's tracer passes a constant through these, none of which changes a list of whole numbers.
_RESHAPING = ("Reshape", "Unsqueeze", "Squeeze", "Identity")


def _whole_numbers(constant: onnx.NodeProto) -> np.ndarray | None:
    value = helper.get_attribute_value(constant.attribute[0])
    if constant.attribute[0].name in ("value_int", "value_ints"):
        return np.array(value, INT).ravel()
    is_whole = isinstance(value, onnx.TensorProto) and value.data_type == value.INT64
    if is_whole and value.data_location == value.DEFAULT:
        return numpy_helper.to_array(value).ravel()
    return None


def _reductions(
    graph: onnx.GraphProto, outside: Mapping[str, np.ndarray | None]
) -> Iterator[tuple[onnx.NodeProto, np.ndarray]]:
    """Those whose axes come from a Constant node, with the axes."""
    known = dict(outside)
    for node in graph.node:
        if node.op_type == "Constant" and node.attribute:
            known[node.output[0]] = _whole_numbers(node)
        elif node.op_type in _RESHAPING:
            known[node.output[0]] = known.get(node.input[0])
        elif node.op_type.startswith("Reduce") and len(node.input) == 2:
            axes = known.get(node.input[1])
            if axes is not None:
                yield node, axes
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from _reductions(attribute.g, known)


def fold_reduction_axes(graph: onnx.GraphProto) -> None:
    """Make the axes initializers, in place. The graph's own initializers stay as they are."""
    reductions = list(_reductions(graph, {}))
    if not reductions:
        return
    # A tensor that nothing reads may be an unlisted output, as `findings` is.
    read = {name for node in graph.node for name in node.input}
    unread = [name for node in graph.node for name in node.output if name not in read]
    stored = {tensor.name for tensor in graph.initializer}
    for node, axes in reductions:
        # Not under a stage's name, where fine-tuning would take it for a weight.
        name = node.input[1] = f"axes/{axes.tolist()}"
        if name not in stored:
            stored.add(name)
            graph.initializer.append(numpy_helper.from_array(axes, name))
    prune(graph, unread)
