"""Model folders whose arithmetic is known, so that what they react to is known too."""

import hashlib
from dataclasses import asdict

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.inference.bundle import Bundle
from mi_dl.storage import write_document


def _graph(source, shape, detectors, site_weights, bias):
    node = helper.make_node
    constants = {"detectors": detectors.reshape(len(detectors), -1).T, "bias": np.array(bias)}
    nodes = [
        node("Flatten", [source], ["flat"]),
        node("MatMul", ["flat", "detectors"], ["evidence"]),
        node("ReduceMax", ["evidence"], ["best"], axes=[1], keepdims=0),
        node("Add", ["best", "bias"], ["log_odds"]),
        node("Sigmoid", ["log_odds"], ["mi_probability"]),
    ]
    outputs = {"mi_probability": ["n"]}
    if site_weights:
        constants["sites"] = np.array([weights.ravel() for weights in site_weights.values()]).T
        nodes.append(node("MatMul", ["flat", "sites"], ["logits"]))
        nodes.append(node("Softmax", ["logits"], ["site_probabilities"]))
        outputs["site_probabilities"] = ["n", len(site_weights)]
    graph = helper.make_graph(
        nodes,
        "handmade",
        [helper.make_tensor_value_info(source, TensorProto.FLOAT, ["n", *shape])],
        [helper.make_tensor_value_info(k, TensorProto.FLOAT, v) for k, v in outputs.items()],
        [numpy_helper.from_array(v.astype(np.float32), k) for k, v in constants.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def handmade_model(
    folder,
    leads,
    detectors=None,
    site_weights=None,
    *,
    bias=0.0,
    features="waveform",
    reference=None,
    **preprocessing,
):
    """The log-odds of MI are `bias` plus the largest product of the input with one of `detectors`.

    Those of a site are its product with that site's weights.
    """
    settings = Preprocessing(tuple(leads), **preprocessing)
    if detectors is None:
        detectors = np.zeros((1, len(leads), 651))
    if reference is None:
        reference = prepare(simulate_record(seconds=4), settings).median_beat()
    source = "beats" if detectors.ndim == 3 else "features"
    folder.mkdir()
    graph = _graph(source, detectors.shape[1:], detectors, site_weights, bias)
    (folder / "model.onnx").write_bytes(graph.SerializeToString())
    np.save(folder / "reference_beat.npy", reference)
    digests = {p.name: hashlib.sha256(p.read_bytes()).hexdigest() for p in folder.iterdir()}
    description = {
        "method": "handmade",
        "input": source,
        "preprocessing": asdict(settings),
        "features": {"name": features},
        "model": {},
        "sites": list(site_weights or ()),
        "thresholds": {"balanced": 0.4, "high-sensitivity": 0.2},
        "warnings": [],
    }
    write_document(folder / "model.json", 1, description | {"sha256": digests})
    return Bundle(folder)
