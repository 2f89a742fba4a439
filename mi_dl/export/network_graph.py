"""network.onnx: what model.onnx holds after the representation, for runtimes without loops.

It is cut out of model.onnx, so that a run and a model that was exported long ago take one path.
"""

import json
import logging
from pathlib import Path

import numpy as np
import onnx
from onnxscript import ir, optimizer

from mi_dl.export.trial_rows import TOLERANCE, rounded, vector_json
from mi_dl.features.covariates import COVARIATES, filled, trial_covariates
from mi_dl.graphs.files import METADATA, make_model
from mi_dl.graphs.values import Recorder
from mi_dl.inference.bundle import (
    GRAPH,
    NETWORK_GRAPH,
    NETWORK_VECTOR,
    TRANSFORMS,
    Bundle,
    open_session,
    tensor_of,
)
from mi_dl.inference.description import Description
from mi_dl.storage import write_bytes
from mi_dl.targets.target import Target

INPUTS = "inputs"

logger = logging.getLogger(__name__)


class _NotDerivableError(Exception):
    """Says why a model has no network.onnx."""


def _stage_tensor(graph: onnx.GraphProto) -> str:
    """The tensor that the transforms take, or else that every "<stage>/inputs" repeats."""
    takers = [node for node in graph.node if node.output[0].endswith(f"/{INPUTS}")]
    first = [node for node in takers if node.output[0] == f"{TRANSFORMS}/{INPUTS}"]
    names = {node.input[0] for node in first or takers}
    if len(names) != 1:
        raise _NotDerivableError(f"{GRAPH} does not show where its networks begin")
    return names.pop()


def _represent(graph: onnx.GraphProto, tensor: str, rows: np.ndarray, origin: Path) -> np.ndarray:
    """The value of `tensor` when the graph is given `rows`."""
    recorder = Recorder("representation")
    recorder.include(graph)
    result = recorder.input(tensor).named(INPUTS)
    front = make_model(recorder.finish(graph.input[:1], [result.info()]))
    session = open_session(front.SerializeToString(), origin)
    return session.run(None, {graph.input[0].name: rows.astype(np.float32)})[0]


def _outputs(description: Description) -> list[Target]:
    """The findings come after MI's two targets, and before any others."""
    return sorted(description.outputs, key=lambda one: (not one.is_built_in, bool(one.auxiliary)))


def _cut(
    graph: onnx.GraphProto, tensor: str, shape: tuple[int, ...], description: Description
) -> onnx.GraphProto:
    recorder = Recorder("network")
    inputs = recorder.input(INPUTS)
    inputs.named(tensor)
    if tensor != description.input:
        # The calibration looks at the beats only for leads of zeros, which give channels of zeros.
        leads = len(description.preprocessing.leads)
        inputs.reshape(0, leads, -1).named(description.input)
    recorder.include(graph, given=[tensor])
    outputs = [
        recorder.input(tensor_of(output)).info(["n", *output.output_shape])
        for output in _outputs(description)
    ]
    return recorder.finish([inputs.info(["n", *shape]), *graph.input[1:]], outputs)


def _folded(model: onnx.ModelProto) -> onnx.ModelProto:
    """The tracer computes some biases from their weights' shapes. Accelerators want constants."""
    folding = ir.from_proto(model)
    try:
        optimizer.fold_constants(folding, onnx_shape_inference=True)
    except Exception as error:  # a user's network may hold any operator
        raise _NotDerivableError(f"its constants cannot be folded ({error})") from error
    optimizer.remove_unused_nodes(folding)
    result = ir.to_proto(folding)
    for part in (*result.graph.node, *result.graph.initializer):
        del part.metadata_props[:]  # which IR version 8 does not have
    del result.graph.value_info[:]
    return result


def _network_files(model: Bundle, rows: np.ndarray) -> dict[str, bytes]:
    description, whole = model.description, onnx.load_from_string(model.read(GRAPH))
    tensor = description.input
    if description.input == "beats":
        tensor = _stage_tensor(whole.graph)
    if description.input != "features":
        rows = rounded(rows)
    inputs = _represent(whole.graph, tensor, rows, model.folder / GRAPH)
    about = next((json.loads(p.value) for p in whole.metadata_props if p.key == METADATA), None)
    network = _folded(make_model(_cut(whole.graph, tensor, inputs.shape[1:], description), about))
    if flow := {n.op_type for n in network.graph.node for a in n.attribute if a.HasField("g")}:
        raise _NotDerivableError(f"the network itself uses {' and '.join(sorted(flow))}")

    content = network.SerializeToString()
    session = open_session(content, model.folder / NETWORK_GRAPH)
    names = [output.name for output in session.get_outputs()]
    covariates = trial_covariates(description.second_input, len(rows))
    second = {COVARIATES: covariates} if description.second_input else {}
    scores = model.score(rows, covariates)
    expected = [scores[one.name].reshape(-1, *one.output_shape) for one in _outputs(description)]
    pairs = zip(session.run(None, {INPUTS: inputs, **second}), expected, strict=True)
    difference = np.max([np.abs(ours - theirs).max() for ours, theirs in pairs])
    if not difference <= TOLERANCE:
        raise _NotDerivableError(
            f"it would differ from {GRAPH} by {difference:.2g}. Please report this with the model"
        )

    vector = {INPUTS: inputs}
    if description.input == "beats":
        vector = {"beats": rows, INPUTS: rounded(inputs)}
    # JSON has no NaN.
    second = {name: filled(own, description.covariates) for name, own in second.items()}
    results = session.run(None, {INPUTS: vector[INPUTS].astype(np.float32), **second})
    vector |= second
    vector |= dict(zip(names, results, strict=True))
    return {NETWORK_GRAPH: content, NETWORK_VECTOR: vector_json(vector)}


def add_network_graph(model: Bundle, trials: list[np.ndarray], out: Path) -> None:
    """`model` lies in the folder that becomes `out`. It is of use without this graph too."""
    try:
        files = _network_files(model, np.stack([rows[0] for rows in trials]))
    except _NotDerivableError as reason:
        logger.warning("%s has no %s, because %s.", out, NETWORK_GRAPH, reason)
        return
    for name, content in files.items():
        write_bytes(model.folder / name, content)
