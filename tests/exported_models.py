"""What must hold for a folder that `mi-dl export` wrote."""

import hashlib
import json

import numpy as np
import onnx
import onnxruntime


def operators(graph):
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from operators(attribute.g)


def computed_axes(graph):
    """The reductions that TensorRT may refuse, since their axes are no initializer."""
    stored = {tensor.name for tensor in graph.initializer}
    reductions = [node for node in operators(graph) if node.op_type.startswith("Reduce")]
    return [node for node in reductions if not set(node.input[1:]) <= stored]


def assert_same_but_for_the_axes(source, copy):
    assert copy.ir_version == 8
    assert not computed_axes(copy.graph)
    assert copy.metadata_props == source.metadata_props
    weights = [tensor for tensor in copy.graph.initializer if not tensor.name.startswith("axes/")]
    assert weights == list(source.graph.initializer)

    def steps(model):
        nodes = (n for n in operators(model.graph) if n.op_type not in ("Constant", "Reshape"))
        return [(node.op_type, node.input[:1], node.output[:]) for node in nodes]

    assert steps(copy) == steps(source)


def assert_copied(source, copy):
    """Nothing has changed but the graphs' IR version and reductions' axes, and so a checksum."""
    for path in source.iterdir():
        copied = copy / path.name
        if path.suffix == ".onnx":
            assert_same_but_for_the_axes(onnx.load(path), onnx.load(copied))
        elif path.name == "model.json":
            expected = json.loads(path.read_text())
            digest = hashlib.sha256((copy / "model.onnx").read_bytes()).hexdigest()
            expected["sha256"]["model.onnx"] = digest
            assert json.loads(copied.read_text()) == expected
        else:
            assert copied.read_bytes() == path.read_bytes()


def run_network(folder, inputs):
    session = onnxruntime.InferenceSession(folder / "network.onnx")
    results = session.run(None, {"inputs": np.asarray(inputs, np.float32)})
    return {o.name: result for o, result in zip(session.get_outputs(), results, strict=True)}


def assert_network_meets_its_vector(folder):
    model = onnx.load(folder / "network.onnx")
    onnx.checker.check_model(model, full_check=True)
    assert model.ir_version == 8
    assert not computed_axes(model.graph)
    assert [(opset.domain, opset.version) for opset in model.opset_import] == [("", 18)]
    assert not {"If", "Loop", "Scan"} & {node.op_type for node in model.graph.node}
    vector = json.loads((folder / "network_test_vector.json").read_text())
    for name, result in run_network(folder, vector["inputs"]).items():
        np.testing.assert_allclose(result, vector[name], atol=1e-5)
